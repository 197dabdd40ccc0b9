import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import cvxpy, dense, difference_matrices, distance, small_cone
from wtv_torch import InputError, Projector, edge_field, gradient, gradient_adjoint, solve, weight_map

CONE = small_cone(5, 4, detector_rows=4, slices=3)


def differences(slices, side, coupling):
    across, down = (np.kron(np.eye(slices), each) for each in difference_matrices(side, side))
    return across, down, coupling * difference_matrices(slices, side * side)[1]


@pytest.mark.parametrize("case", ["cone", "directional", "coupled", "preconditioned"])
def test_the_optimum_is_cvxpys(case):
    coupling = 0.5 if case == "coupled" else 1.0
    projector = Projector(CONE.fan if case == "coupled" else CONE)
    truth = torch.rand(3, 5, 5, dtype=torch.float64).round()
    sinogram = projector(truth) + torch.randn_like(projector(truth))
    weights, trust, edges = weight_map(truth, 0.8, coupling=coupling), 0.5 + torch.rand_like(sinogram), None
    x = cvxpy.Variable(75, nonneg=True)
    steps = [each @ x for each in differences(3, 5, coupling)]
    if case == "directional":
        edges = edge_field(truth + 0.1 * torch.rand_like(truth), 0.2, coupling=coupling)
        fields = edges.movedim(1, -1).reshape(-1, 3).numpy()
        roots = np.array([np.linalg.inv(scipy.linalg.sqrtm(np.eye(3) + np.outer(f, f))) for f in fields])
        steps = [sum(map(cvxpy.multiply, row, steps)) for row in roots.transpose(1, 2, 0)]
    misfit = cvxpy.multiply(trust.sqrt().flatten(), dense(projector, truth.shape).numpy() @ x - sinogram.flatten())
    penalty = 20 * weights.flatten().numpy() @ cvxpy.norm(cvxpy.vstack(steps), axis=0)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(misfit) / 2 + penalty)).solve()

    options = {"couple_slices": True, "slice_spacing": CONE.pixel_size / coupling} if case == "coupled" else {}
    options |= {"steps": case} if case == "preconditioned" else {}
    result = solve(
        projector,
        sinogram,
        20,
        weights,
        edges=edges,
        ray_weights=trust,
        tolerance=1e-8,
        max_iterations=50_000,
        **options,
    )
    assert result.converged
    assert distance(result.image, x.value.reshape(3, 5, 5)) < 3e-4


def test_the_gradient_and_its_adjoint_are_the_matrices():
    matrix = np.stack(differences(3, 4, 0.7)).reshape(3, 3, 16, 48).swapaxes(0, 1).reshape(-1, 48)
    assert distance(dense(lambda volume: gradient(volume, 0.7), (3, 4, 4)), matrix) < 1e-12
    assert distance(dense(lambda field: gradient_adjoint(field, 0.7), (3, 3, 4, 4)), matrix.T) < 1e-12


def test_each_volume_of_a_batch_is_solved_as_if_alone():
    projector = Projector(CONE)
    sinogram, lams = projector(torch.rand(2, 3, 5, 5)), torch.tensor([1.0, 300.0])
    both = solve(projector, sinogram, lams)
    assert both.iterations.shape == (2,)
    assert torch.equal(both.image[1], solve(projector, sinogram[1], 300.0).image)
    with pytest.raises(InputError, match="one a volume"):
        solve(projector, sinogram, torch.ones(3))


def test_gradients_flow_through_a_volumes_iterations():
    projector = Projector(CONE)
    sinogram = projector(0.5 + torch.rand(3, 5, 5, dtype=torch.float64))
    start = torch.rand(3, 5, 5, dtype=torch.float64, requires_grad=True)

    def solved(start):
        return solve(projector, sinogram, 30.0, start=start, max_iterations=3).image

    assert distance(solved(start), solved(start.detach())) < 1e-10
    assert torch.autograd.gradcheck(solved, start, fast_mode=True)
