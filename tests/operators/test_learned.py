"""Gradients in angles and vectors, against finite differences."""

import copy
from dataclasses import replace

import pytest
import torch

from tests.helpers import small_cone, turn, with_beam
from wtv_torch import FanBeamGeometry, InputError, Projector, VectorGeometry, fbp, reconstruct, simulate, solve

pytestmark = pytest.mark.filterwarnings("ignore::wtv_torch.core.errors.ScanWarning")
FAN = FanBeamGeometry((16, 16), turn(9, 360, 3.7), 30, 1.1, 50.0, 20.0, detector_offset=1.3)
GEOMETRIES = {"fan": FAN, "parallel": with_beam(FAN, "parallel"), "vectors": VectorGeometry.of(FAN)}
CALLS = {
    "projection": lambda K, x, y: K(x),
    "adjoint": lambda K, x, y: K.adjoint(y),
    "fbp": lambda K, x, y: fbp(K, y),
    "solve": lambda K, x, y: solve(K, y, 0.5, max_iterations=150, tolerance=0).image,
}


def poses_of(geometry):
    return torch.tensor(getattr(geometry, "vectors", geometry.angles), dtype=torch.float64)


def slopes(geometry, call):
    """Along a random change of the poses: by autograd, and by differences."""
    poses = poses_of(geometry)
    x = torch.rand(2, *Projector(geometry).shapes[0], dtype=torch.float64)
    y, change = Projector(geometry)(x), torch.randn_like(poses)
    if isinstance(geometry, VectorGeometry):
        # FBP's filter and cosines follow the median view, and are held fixed. So most views stay on the circle.
        change[:5] = 0
        poses = poses + 0.03 * change.flip(-1)
    weights = torch.randn_like(call(Projector(geometry), x, y))

    def loss(each):
        return (weights * call(Projector(geometry.with_poses(each)), x, y)).sum()

    loss(learned := poses.clone().requires_grad_()).backward()
    return float((learned.grad * change).sum()), float(loss(poses + 1e-7 * change) - loss(poses - 1e-7 * change)) / 2e-7


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("kind", GEOMETRIES)
def test_the_gradient_is_the_slope(kind, call):
    found, expected = slopes(GEOMETRIES[kind], CALLS[call])
    # The solver's step sizes are held fixed.
    assert found == pytest.approx(expected, rel=0.05 if call == "solve" else 1e-4)


@pytest.mark.parametrize("call", ["projection", "adjoint"])
def test_a_cones_angles(call):
    found, expected = slopes(replace(small_cone(8, 5), angles=turn(5, 360, 3.7)), CALLS[call])
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_parameter_is_the_projectors_and_is_read_at_each_call_even_in_a_graph():
    K, x = Projector(FAN.with_poses(torch.nn.Parameter(poses_of(FAN)))), torch.rand(16, 16)
    compiled, optimiser = torch.compile(K, fullgraph=True, backend="aot_eager"), torch.optim.SGD(K.parameters(), 1e-5)
    for _ in range(2):
        (expected,) = torch.autograd.grad(K(x).square().sum(), K.poses)
        optimiser.zero_grad()
        compiled(x).square().sum().backward()
        torch.testing.assert_close(K.poses.grad, expected)
        optimiser.step()
    moved = Projector(FAN.with_poses(K.poses.detach()))
    assert not torch.allclose(moved(x), Projector(FAN)(x), atol=1e-4)
    for each in K, compiled, copy.deepcopy(K):
        torch.testing.assert_close(each(x), moved(x))
    torch.testing.assert_close(fbp(K, moved(x)), fbp(moved, moved(x)))
    assert torch.func.functional_call(K, {"poses": poses_of(FAN)}, x).equal(Projector(FAN)(x))


def test_torch_func_takes_the_gradient_in_the_angles():
    x = torch.rand(16, 16, dtype=torch.float64)

    def loss(angles):
        return Projector(FAN.with_poses(angles).select_views(slice(5)))(x).square().sum()

    loss(learned := poses_of(FAN).requires_grad_()).backward()
    torch.testing.assert_close(torch.func.grad(loss)(poses_of(FAN)), learned.grad)
    assert learned.grad[:5].all()


def second_derivative(K):
    torch.autograd.grad(K(torch.rand(16, 16)).square().sum(), K.poses, create_graph=True)[0].sum().backward()


@pytest.mark.parametrize(
    ("geometry", "work", "words"),
    [
        (with_beam(FAN, "curved"), lambda K: K(torch.ones(16, 16)).sum().backward(), "curved detector"),
        (FAN, lambda K: reconstruct(K, torch.ones(9, 30), "tv", check=False).image.sum().backward(), "reconstruct has"),
        (small_cone(8, 5), lambda K: fbp(K, torch.ones(8, 5, 10)).sum().backward(), "FBP of a volume"),
        (FAN, second_derivative, "has no derivative"),
        (FAN, lambda K: replace(FAN, detector_offset=K.poses[0]), "detector_offset cannot be learned"),
        (
            GEOMETRIES["vectors"],
            lambda K: simulate(K.geometry, torch.ones(32, 32), fair=True)["sinogram"].sum().backward(),
            "fair",
        ),
    ],
)
def test_what_has_no_gradient_says_so(geometry, work, words):
    with pytest.raises(InputError, match=words):
        work(Projector(geometry.with_poses(poses_of(geometry).requires_grad_())))
