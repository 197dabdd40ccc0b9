import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import cvxpy, dense, difference_matrices, distance, small_scan, turn
from wtv_torch import FanBeamGeometry, InputError, Projector, edge_field, relative_error, solve, weight_map
from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.operators.smoothing import smoothed
from wtv_torch.solver.norm import squared_norm
from wtv_torch.solver.scales import Scales
from wtv_torch.solver.steps import STEP_RULES


def cvxpy_minimiser(projector, sinogram, bounds, anchor=0.0, ray_weights=1.0, edges=None, smooth_error=0.0):
    shape = projector.geometry.image_shape
    matrix = dense(projector, shape).numpy()
    x = cvxpy.Variable(matrix.shape[1], nonneg=True)
    steps = [difference @ (x - np.ravel(anchor)) for difference in difference_matrices(*shape)]
    if edges is not None:
        fields = edges.reshape(2, -1).T
        roots = np.array([np.linalg.inv(scipy.linalg.sqrtm(np.eye(2) + np.outer(f, f))) for f in fields])
        steps = [
            cvxpy.multiply(row[0], steps[0]) + cvxpy.multiply(row[1], steps[1]) for row in roots.transpose(1, 2, 0)
        ]
    misfit = cvxpy.multiply(np.sqrt(np.ravel(ray_weights)), matrix @ x - np.ravel(sinogram))
    views, cells = projector.geometry.sinogram_shape
    inverse = np.linalg.inv(scipy.linalg.toeplitz(DetectorFilter.ramp(projector.geometry).taps(cells)))
    covariance = np.eye(cells) + smooth_error * (inverse - np.eye(cells))
    misfit = np.kron(np.eye(views), np.linalg.inv(np.linalg.cholesky(covariance))) @ misfit
    penalty = np.ravel(bounds) @ cvxpy.norm(cvxpy.vstack(steps), axis=0)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(misfit) / 2 + penalty)).solve()
    return x.value.reshape(shape)


@pytest.mark.parametrize(
    "case", ["weighted", "anchored", "directional", "ray weights", "smooth error", "preconditioned", "textbook"]
)
def test_the_optimum_is_cvxpys(case):
    projector, (truth,), (sinogram,) = small_scan(1, size=12, views=6, noise=0.03, dtype=torch.float64)
    weights = weight_map(truth, 0.3)
    extra = {
        "anchored": {"anchor": truth + 0.1 * torch.rand_like(truth)},
        "directional": {"edges": edge_field(truth + 0.1 * torch.rand_like(truth), 0.05)},
        "ray weights": {"ray_weights": 3 * torch.rand_like(sinogram) * (torch.rand_like(sinogram) > 0.1)},
        "smooth error": {"smooth_error": torch.tensor(3.0), "ray_weights": 0.5 + torch.rand_like(sinogram)},
    }.get(case, {})
    steps = case if case in STEP_RULES else None
    result = solve(projector, sinogram, 0.2, weights, tolerance=1e-7, max_iterations=50_000, steps=steps, **extra)
    expected = cvxpy_minimiser(
        projector, sinogram.numpy(), 0.2 * weights.numpy(), **{k: v.numpy() for k, v in extra.items()}
    )
    assert result.converged
    assert distance(result.image, expected) < 3e-4


@pytest.mark.parametrize("rule", STEP_RULES)
def test_first_three_iterates_are_those_of_a_loop_by_hand(rule):
    projector = Projector(FanBeamGeometry((4, 4), turn(3, 180), 6, 1.0, 10.0, 3.0))
    sinogram, bounds = projector(torch.rand(4, 4).double()), 0.05 * torch.rand(4, 4).double()
    seen = []
    solve(projector, sinogram, 1.0, bounds, steps=rule, max_iterations=3, tolerance=0, callback=seen.append)

    scales = Scales.of(projector.geometry, sinogram[None])
    steps = STEP_RULES[rule](projector.backend_for(sinogram), scales, bounds[None], None)
    tau, s, sigma, rho = float(steps.primal), float(steps.data), float(steps.dual), steps.relaxation
    K, D, y = dense(projector, (4, 4)).numpy(), np.vstack(difference_matrices(4, 4)), sinogram.numpy().ravel()
    gain = s / (1 + s) * np.kron(np.eye(3), scipy.linalg.toeplitz(steps.filter.taps(6)))
    S = gain @ np.linalg.inv(np.eye(18) - gain)
    if steps.sweeps:
        assert tau * np.linalg.norm(K.T @ S @ K, 2) < 1
        assert tau * sigma * np.linalg.norm(D.T @ D, 2) < 2
    else:
        assert tau * np.linalg.norm(K.T @ S @ K + sigma * D.T @ D, 2) < 1

    def ascended(q, image):
        q = (q + sigma * D @ image).reshape(2, 16)
        return (q / np.maximum(1, np.hypot(*q) / bounds.numpy().ravel())).ravel()

    x, p, q = np.zeros(16), np.zeros(18), np.zeros(32)
    for iteration, progress in enumerate(seen, start=1):
        for _ in range(steps.sweeps):
            q = ascended(q, np.maximum(x - tau * (K.T @ p + D.T @ q), 0))
        new_x = np.maximum(x - tau * (K.T @ p + D.T @ q), 0)
        new_p = np.linalg.solve(np.eye(18) + S, p + S @ (K @ (2 * new_x - x) - y))
        new_q = q if steps.sweeps else ascended(q, 2 * new_x - x)
        x, p, q = x + rho * (new_x - x), p + rho * (new_p - p), q + rho * (new_q - q)
        assert progress.iteration == iteration
        np.testing.assert_allclose(progress.image.flatten(), new_x, atol=1e-10)
    assert len(seen) == 3
    assert new_x.any()


def test_default_stop_is_within_one_percent_in_80_iterations():
    projector, truth, sinogram = small_scan(1, size=256, views=45)
    weights = weight_map(solve(projector, sinogram, max_iterations=40).image, 0.02)
    result = solve(projector, sinogram, 6.0, weights)
    minimiser = solve(projector, sinogram, 6.0, weights, start=truth, tolerance=0, max_iterations=300).image
    assert result.converged.all()
    assert result.iterations.max() <= 80
    assert relative_error(result.image, minimiser).max() < 0.01


def test_more_sweeps_spare_a_third_of_the_iterations_under_a_strong_edge_field(monkeypatch):
    projector, truth, sinogram = small_scan(1, size=64, views=20)
    sinogram = sinogram + 2 * torch.randn_like(sinogram)
    edges = edge_field(guess := smoothed(truth, 1.0), 0.02, 0.3)
    # Dearer along the edges, and as much cheaper across them, as the default's problems are.
    weights = 1 + 2 * edges.norm(dim=-3).tanh()
    edges = edges * weights[:, None]
    problem = {"lam": 30.0, "weights": weights, "edges": edges, "start": guess}
    minimiser = solve(projector, sinogram, **problem, steps="preconditioned", tolerance=0, max_iterations=3000).image
    swept = solve(projector, sinogram, **problem)
    monkeypatch.setattr("wtv_torch.solver.steps.EDGED_SWEEPS", 2)
    assert swept.iterations <= 2 / 3 * solve(projector, sinogram, **problem).iterations
    assert distance(swept.image, minimiser) < 0.01


@pytest.mark.parametrize("scale", [0.01, 100])
def test_scaling_the_data_or_the_operator_scales_the_minimiser(scale):
    projector, _, sinogram = small_scan()
    plain = solve(projector, sinogram, 0.1)
    g = projector.geometry
    stretched = FanBeamGeometry(
        g.image_shape, g.angles, g.detector_count, scale, scale * g.source_distance, scale * g.detector_distance, scale
    )
    for result, factor in (
        (solve(projector, scale * sinogram, 0.1 * scale), scale),
        (solve(Projector(stretched), sinogram, 0.1 * scale), 1 / scale),
    ):
        assert distance(result.image, factor * plain.image) < 1e-3
        assert (result.iterations - plain.iterations).abs().max() <= 10


@pytest.mark.parametrize("views", [1, 5, 40])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_norm_estimate_is_never_below_the_svd(views, weighted):
    geometry = FanBeamGeometry((20, 24), turn(views), 36, 0.6, 30.0, 10.0, pixel_size=0.5)
    projector = Projector(geometry)
    scales = torch.rand(1, views, 36).double() if weighted else None
    matrix = dense(projector, (20, 24)).numpy() * (scales.view(-1, 1).numpy() if weighted else 1)
    for detector_filter in DetectorFilter.identity(), DetectorFilter.ramp(geometry):
        H = np.kron(np.eye(views), scipy.linalg.toeplitz(detector_filter.taps(36)))
        exact = np.linalg.svd(matrix.T @ H @ matrix, compute_uv=False)[0]
        assert (
            exact
            <= float(squared_norm(projector.backend_for(torch.ones(1).double()), detector_filter, scales))
            < 1.06 * exact
        )


def test_repeated_slices_each_get_their_own_norm():
    geometry = FanBeamGeometry((20, 24), turn(5), 36, 0.6, 30.0, 10.0, pixel_size=0.5)
    scales, ramp = torch.rand(1, 5, 36), DetectorFilter.ramp(geometry)
    backend = Projector(geometry).backend_for(scales)
    alone = squared_norm(backend, ramp, scales)
    for factors in torch.tensor([[2.0, 1, 3, 2], [3, 4, 1, 1]])[..., None, None]:
        torch.testing.assert_close(squared_norm(backend, ramp, factors * scales), factors**2 * alone, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "case", ["zero sinogram", "zero weights", "tiny lam", "huge lam", "no lam", "zero ray weights"]
)
def test_extremes_stay_finite_and_truthful(case):
    projector, (truth,), (sinogram,) = small_scan(1, size=12, views=6)
    sinogram = sinogram * (case != "zero sinogram")
    weights = (torch.rand_like(truth) > (0.2 if case == "zero weights" else -1)).float()
    lam = torch.tensor({"tiny lam": 1e-6, "huge lam": 1e3, "no lam": 0.0}.get(case, 0.1))
    ray_weights = (torch.rand_like(sinogram) > 0.3).float() if case == "zero ray weights" else torch.ones_like(sinogram)
    result = solve(projector, sinogram, lam, weights, ray_weights=ray_weights)
    assert result.image.isfinite().all()
    assert result.converged or case in ("tiny lam", "no lam")
    if result.converged and case != "no lam":
        expected = cvxpy_minimiser(
            projector, sinogram.numpy(), (lam * weights).numpy(), ray_weights=ray_weights.numpy()
        )
        assert np.linalg.norm(result.image.numpy() - expected) <= 0.03 * np.linalg.norm(expected) + 1e-3

    inputs = [tensor.requires_grad_() for tensor in (sinogram, lam, weights, ray_weights)]
    image = solve(projector, *inputs[:3], ray_weights=ray_weights, max_iterations=12, tolerance=0).image
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(image.sum(), inputs))


@pytest.mark.parametrize("steps", STEP_RULES)
def test_an_early_stop_is_not_called_converged(steps):
    projector, _, sinogram = small_scan()
    result = solve(projector, sinogram, 0.1, max_iterations=13, steps=steps)
    assert result.iterations.tolist() == [13, 13]
    assert not result.converged.any()


def test_easy_and_hard_slices_are_each_solved_as_if_alone():
    projector, _, sinogram = small_scan(6)
    sinogram[1] = 0
    lams = torch.tensor([0.1, 0.1, 1e-3, 3.0, 0.3, 30.0])
    together = solve(projector, sinogram.view(2, 3, 16, 64), lams.view(2, 3), max_iterations=400)
    assert len(together.iterations.unique()) > 3
    for index in range(6):
        alone = solve(projector, sinogram[index], lams[index], max_iterations=400)
        torch.testing.assert_close(together.image.flatten(0, 1)[index], alone.image, atol=2e-4, rtol=0)
        assert together.iterations.flatten()[index] == alone.iterations
        assert together.converged.flatten()[index] == alone.converged


def test_arguments_are_left_unchanged():
    projector, truth, sinogram = small_scan(1)
    arguments = {"sinogram": sinogram, "start": truth, "weights": truth + 1}
    copies = {name: tensor.clone() for name, tensor in arguments.items()}
    solve(projector, **arguments, max_iterations=3)
    assert all(torch.equal(arguments[name], copies[name]) for name in copies)


def test_reweighting_sees_every_iterate():
    projector, _, sinogram = small_scan()
    shown, seen = [], []

    def rule(image):
        shown.append(image)
        return weight_map(image, 0.1)

    solve(projector, sinogram, 0.1, rule, max_iterations=5, tolerance=0, callback=lambda p: seen.append(p.image))
    assert torch.equal(torch.stack(shown[1:]), torch.stack(seen))
    assert distance(seen[-1], solve(projector, sinogram, 0.1, max_iterations=5, tolerance=0).image) > 1e-3


def test_gradients_through_iterations_match_finite_differences():
    projector, truth, sinogram = small_scan(1, size=6, views=4, dtype=torch.float64)
    inputs = [
        tensor.requires_grad_() for tensor in (sinogram, torch.tensor(0.05).double(), 0.5 + torch.rand_like(truth))
    ]
    assert torch.autograd.gradcheck(
        lambda *given: solve(projector, *given, max_iterations=12, tolerance=0).image, inputs, fast_mode=True
    )


def test_gradients_reach_a_guess_through_its_edges():
    projector, truth, sinogram = small_scan(1, size=6, views=4, dtype=torch.float64)

    def image(guess):
        return solve(projector, sinogram, 0.05, edges=edge_field(guess, 0.2), max_iterations=12, tolerance=0).image

    assert torch.autograd.gradcheck(image, (truth + 0.1 * torch.rand_like(truth)).requires_grad_(), fast_mode=True)
    flat = torch.ones_like(truth, requires_grad=True)
    image(flat).sum().backward()
    assert flat.grad.isfinite().all()


def test_edges_across_the_far_borders_are_ignored():
    projector, _, sinogram = small_scan()
    edges = torch.zeros(2, 32, 32)
    edges[0, :, -1] = edges[1, -1] = 5
    assert distance(*(solve(projector, sinogram, 0.1, edges=each).image for each in (edges, 0 * edges))) < 1e-5


def test_checkpointing_keeps_one_state_for_ten_iterations():
    projector, truth, sinogram = small_scan(1)

    def kept(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda tensor: sizes.append(tensor.numel()) or tensor, lambda t: t
        ):
            solve(
                projector,
                sinogram,
                0.1,
                torch.ones_like(truth, requires_grad=True),
                max_iterations=iterations,
                tolerance=0,
            )
        return sum(sizes)

    state = 6 * truth.numel()
    assert 0 < kept(110) - kept(10) <= 10 * state


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"lam": -1}, "lam must be finite and not negative"),
        ({"lam": torch.ones(3)}, "one a slice"),
        ({"weights": -torch.ones(32, 32)}, "weights must not be negative"),
        ({"weights": torch.ones(3, 32, 32)}, "batch shape"),
        ({"start": torch.full((32, 32), torch.inf)}, "start holds"),
        ({"edges": torch.ones(32, 32)}, r"edges must have shape \(..., 2, rows"),
        ({"edges": torch.full((2, 32, 32), torch.nan)}, "edges holds"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"tolerance": -1}, "tolerance"),
        ({"steps": "text"}, "did you mean 'textbook'"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    projector, _, sinogram = small_scan()
    with pytest.raises(InputError, match=cause):
        solve(projector, sinogram, **arguments)


def test_a_huge_lam_with_tiny_weights_does_not_pass_its_start_off_as_converged():
    projector, (truth,), (sinogram,) = small_scan(1, size=12, views=6, noise=0.05)
    weights = weight_map(truth, 1e-9)
    result = solve(projector, sinogram, 1e5, weights, start=truth, max_iterations=200)
    expected = cvxpy_minimiser(projector, sinogram.numpy(), 1e5 * weights.numpy())
    assert distance(truth, expected) > 0.02
    assert not result.converged or distance(result.image, expected) < 0.01


def test_dense_views_that_no_image_explains_converge_quickly():
    projector, _, sinogram = small_scan(1, size=48, views=72, noise=0.001)
    hardened = sinogram - 0.01 * sinogram**2
    result = solve(projector, hardened, 0.02)
    assert result.iterations <= 150
    assert distance(result.image, solve(projector, hardened, 0.02, tolerance=0, max_iterations=3000).image) < 0.01


@pytest.mark.parametrize("seed", range(12))
def test_nested_steps_reach_the_minimiser_of_the_proven_ones(seed):
    """No theorem covers them, so they meet a spread of views, arcs, strengths and penalties."""
    random = np.random.default_rng(seed)
    views, arc = int(random.choice([3, 8, 20, 50])), random.choice([70, 180, 360])
    projector = Projector(FanBeamGeometry.standard(16, views, arc))
    truth = torch.from_numpy(random.random((8, 16, 16)) * (random.random((8, 1, 16)) > 0.3))
    sinogram = projector(truth) + torch.from_numpy(random.normal(0, 0.3, (8, views, 32)))
    extras = {
        "weights": torch.rand_like(truth) ** 3 + 0.02,
        "anchor": torch.rand_like(truth),
        "edges": 4 * torch.randn(8, 2, 16, 16).double(),
        "ray_weights": torch.rand_like(sinogram) ** 2,
    }
    options = {name: value for name, value in extras.items() if random.random() < 0.5}
    options |= {"lam": torch.logspace(-1, 1, 8), "tolerance": 1e-5, "max_iterations": 20_000}
    nested, proven = (solve(projector, sinogram, **options, steps=steps) for steps in ("nested", "preconditioned"))
    assert nested.converged[proven.converged].all()
    assert proven.converged.sum() >= 6
    assert relative_error(nested.image, proven.image)[proven.converged].max() < 0.005
