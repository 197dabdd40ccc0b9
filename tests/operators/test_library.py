"""The operators under PyTorch's own tools, each against the plain call."""

import io
from dataclasses import replace

import pytest
import torch
from torch.autograd import forward_ad

from tests.helpers import dense, small_cone, turn
from wtv_torch import FanBeamGeometry, InputError, Projector, fbp, reconstruct, solve, weight_map
from wtv_torch.core.validation import is_checked, without_waiting

pytestmark = pytest.mark.filterwarnings("ignore::wtv_torch.core.errors.ScanWarning")
GEOMETRY = FanBeamGeometry.standard(12, 7)
BRIEF = {"max_iterations": 4, "tolerance": 0}
CALLS = {
    "adjoint": lambda K, y: K.adjoint(y),
    "projection": lambda K, y: K(K.adjoint(y)),
    "fbp": lambda K, y: fbp(K, y, "hann"),
    "weight_map": lambda K, y: weight_map(y, 0.5),
    "solve": lambda K, y: solve(K, y, 0.3, weight_map(K.adjoint(y), 20.0), **BRIEF).image,
}


def fresh():
    """A scanner for which nothing has been built yet."""
    return Projector(replace(GEOMETRY, angles=torch.tensor(GEOMETRY.angles) + 0.1 * torch.rand(()).item()))


def sinograms(*batch):
    return torch.rand(*batch, *GEOMETRY.sinogram_shape, dtype=torch.float64)


def gradient_of(function, y):
    y = y.clone().requires_grad_()
    return torch.autograd.grad(function(y).square().sum(), y)[0]


class Everything(torch.nn.Module):
    def __init__(self, projector):
        super().__init__()
        self.projector, self.scale = projector, torch.nn.Parameter(torch.tensor(1.5))

    def forward(self, y):
        return torch.cat([call(self.projector, self.scale * y).flatten() for call in CALLS.values()])


@pytest.mark.parametrize("name", CALLS)
def test_vmap_grad_and_jvp_from_the_first_call(name):
    y, change = sinograms(3), sinograms(3)
    K, call = fresh(), CALLS[name]
    found = torch.func.vmap(torch.func.grad(lambda each: call(K, each).square().sum()))(y)
    torch.testing.assert_close(found, gradient_of(lambda each: call(K, each), y))
    K = fresh()
    value, slope = torch.func.jvp(lambda each: call(K, each), (y,), (change,))
    torch.testing.assert_close(value, call(K, y))
    with forward_ad.dual_level():
        torch.testing.assert_close(forward_ad.unpack_dual(call(K, forward_ad.make_dual(y, change))).tangent, slope)
    expected = (call(K, y + 1e-7 * change) - call(K, y - 1e-7 * change)) / 2e-7
    torch.testing.assert_close(slope, expected, rtol=1e-4, atol=1e-5)


def test_vmap_over_lam_alone_and_a_hessian():
    K, y, lams = fresh(), sinograms(2), torch.tensor([0.1, 1.0, 3.0], dtype=torch.float64)
    found = torch.func.vmap(lambda lam: solve(K, y, lam, **BRIEF).image)(lams)
    torch.testing.assert_close(found, torch.stack([solve(K, y, lam, **BRIEF).image for lam in lams]))
    small = Projector(FanBeamGeometry.standard(3, 4))
    hessian = torch.func.hessian(lambda x: small(x).square().sum() / 2)(torch.rand(3, 3, dtype=torch.float64))
    matrix = dense(small, (3, 3))
    torch.testing.assert_close(hessian.view(9, 9), matrix.T @ matrix)


def test_one_compiled_graph_serves_new_angles_with_its_gradients():
    graphs, y = [], sinograms(2)

    def counting(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    compiled = torch.compile(lambda module, each: module(each), fullgraph=True, backend=counting)
    for module in Everything(fresh()), Everything(fresh()):
        torch.testing.assert_close(gradient_of(lambda each: compiled(module, each), y), gradient_of(module, y))  # noqa: B023
    assert len(graphs) == 1


def test_an_exported_program_is_saved_and_takes_any_batch():
    module, file = Everything(fresh()), io.BytesIO()
    torch.export.save(
        torch.export.export(module, (sinograms(2),), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}]), file
    )
    y = sinograms(5)
    torch.testing.assert_close(torch.export.load(file).module()(y), module(y))


@pytest.mark.parametrize("name", ["project", "fbp", "solve"])
def test_opcheck(name):
    K, y = fresh(), sinograms(2).requires_grad_()
    lam = torch.full((2,), 0.3, dtype=torch.float64, requires_grad=True)
    rest = {"project": [True], "fbp": ["ramp"], "solve": [lam, *[None] * 6, 0.0, 3, 0.0, None, False, None]}[name]
    assert set(torch.library.opcheck(getattr(torch.ops.wtv, name), (y, K.poses, K.scanner, *rest)).values()) == {
        "SUCCESS"
    }


def test_a_cone_is_compiled_and_mapped():
    K = Projector(small_cone(8, 6))
    y = K(torch.rand(2, 8, 8, 8))

    def both(each):
        return fbp(K, each) + solve(K, each, 1.0, **BRIEF).image

    torch.testing.assert_close(torch.compile(both, fullgraph=True, backend="eager")(y), both(y))
    torch.testing.assert_close(torch.func.vmap(both)(y), both(y))


def test_only_a_cpus_values_are_checked_where_the_host_must_not_wait():
    elsewhere = type("Elsewhere", (), {"is_cpu": False, "is_meta": False})()
    with without_waiting():
        assert (is_checked(torch.ones(1)), is_checked(elsewhere)) == (True, False)
    assert is_checked(elsewhere)


@pytest.mark.parametrize("geometry", [GEOMETRY, small_cone(6, 5)], ids=["fan", "cone"])
def test_the_norm_is_the_largest_singular_value(geometry):
    K = Projector(geometry)
    assert K.norm() == pytest.approx(float(torch.linalg.matrix_norm(dense(K, K.shapes[0]), 2)), rel=1e-4)


def test_each_sample_has_its_own_geometry():
    geometries = [replace(GEOMETRY, angles=turn(7, 180, first), detector_offset=first / 20) for first in (0, 10, 25)]
    K, alone, y = Projector(geometries), [Projector(each) for each in geometries], sinograms(3, 2)
    lams = torch.rand(3, 2, dtype=torch.float64)
    calls = [lambda K, y, lam, call=call: call(K, y) for call in CALLS.values()]
    calls += [lambda K, y, lam: reconstruct(K, y, "tv", lam=lam, check=False, **BRIEF).image]
    for call in calls:
        torch.testing.assert_close(
            call(K, y, lams), torch.stack([call(*each) for each in zip(alone, y, lams, strict=True)])
        )
    compiled = torch.compile(Everything(K), fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(y), Everything(K)(y))
    with pytest.raises(InputError, match="3 geometries"):
        K.adjoint(y[:2])
    with pytest.raises(InputError, match="geometry 1 has the shapes"):
        Projector([GEOMETRY, FanBeamGeometry.standard(12, 8)])
