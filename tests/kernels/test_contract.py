"""What every backend must do."""

import importlib.util
import math
from dataclasses import replace

import pytest
import torch

from tests.helpers import BEAMS, astra_sinogram, dense, disc_image, disc_sinogram, distance, turn, with_beam
from wtv_torch import BackendError, ConeBeamGeometry, FanBeamGeometry, Projector, VectorGeometry, fbp, solve
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.solver import norm

HAS_TRITON = importlib.util.find_spec("triton") is not None
INTERPRETED = pytest.mark.skipif(not HAS_TRITON or torch.cuda.is_available(), reason="needs Triton's interpreter")
BACKENDS = [
    pytest.param(("native", "cpu"), id="native"),
    pytest.param(("sparse", "cpu"), id="sparse"),
    pytest.param(("streaming", "cpu"), id="streaming"),
    pytest.param(("triton", "cpu"), id="triton-interpreted", marks=INTERPRETED),
    *(
        pytest.param((name, "cuda"), id=f"{name}-cuda", marks=pytest.mark.cuda)
        for name in ("triton", "sparse", "streaming")
    ),
]
SMALL = FanBeamGeometry((8, 8), [0.1, 1.0, 3.9], 12, 0.8, 9.0, 4.0, pixel_size=0.7, detector_offset=0.3)
CONE = ConeBeamGeometry(**SMALL.as_dict() | {"angles": [0.1, 4.2]}, detector_rows=5, row_offset=0.4, slices=4)


@pytest.fixture(params=BACKENDS)
def make(request, monkeypatch):
    name, device = request.param
    if request.param == ("triton", "cpu"):
        # The norm would take most of the interpreter's time, and both sides of a comparison share its estimate.
        monkeypatch.setattr(norm, "THOROUGH", (3, 1.5))

    def projector(geometry):
        return Projector(geometry, name)

    projector.device, projector.is_interpreted = device, request.param == ("triton", "cpu")
    return projector


@pytest.fixture(params=BEAMS)
def small(request):
    return with_beam(SMALL, request.param)


def test_l_shape_matches_astra_with_no_flip(make):
    image = torch.zeros(24, 40)
    image[3:20, 5:11] = image[14:20, 5:30] = 1
    geometry = FanBeamGeometry((24, 40), [0.3, 1.4, 2.5, 4.4], 60, 1.1, 80.0, 30.0)
    found = make(geometry)(image.to(make.device))
    assert distance(found, astra_sinogram(image, geometry.angles, 60, 1.1, 80.0, 30.0)) < 0.03
    assert distance(found, Projector(geometry, "streaming")(image)) < 1e-5


def test_adjoint_is_the_transpose_of_the_dense_matrix(make, small):
    geometry = replace(small, image_shape=(3, 5), angles=[0.1, 2.0], detector_count=7) if make.is_interpreted else small
    projector = make(geometry)
    matrix = dense(projector, geometry.image_shape, make.device)
    assert distance(dense(projector.adjoint, geometry.sinogram_shape, make.device), matrix.T) < 1e-12


@pytest.mark.parametrize(
    "changes",
    [
        {"angles": [0.7]},
        {"detector_count": 1},
        {"detector_count": 40},
        {"detector_offset": 100.0},
        {"angles": [0, math.pi / 4, math.pi / 2, math.pi], "detector_count": 11, "detector_offset": 0.0},
        {"image_shape": (1, 1)},
        {"image_shape": (2, 19), "angles": [0.6, 2.0], "source_distance": 6.8, "detector_count": 30},
        {"detector_spacing": 0.2, "angles": [0.9]},
        {"detector_spacing": 3.0},
    ],
    ids=["one view", "one cell", "rays miss", "all miss", "axes", "one pixel", "near source", "fine", "coarse"],
)
@pytest.mark.parametrize("beam", BEAMS)
def test_edge_geometries_match_the_portable_path(make, changes, beam):
    if beam == "curved":
        # An arc cannot reach as far round as a flat detector reaches out.
        changes = {"detector_distance": 80.0 if "detector_offset" in changes else 10.0} | changes
    geometry = with_beam(replace(SMALL, **changes), beam)
    image, sinogram = torch.rand(geometry.image_shape), torch.rand(geometry.sinogram_shape)
    projector, portable = make(geometry), Projector(geometry, "streaming")
    torch.testing.assert_close(projector(image.to(make.device)).cpu(), portable(image), atol=1e-4, rtol=1e-4)
    back = projector.adjoint(sinogram.to(make.device)).cpu()
    torch.testing.assert_close(back, portable.adjoint(sinogram), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("beam", ["fan", "parallel"])
def test_slices_under_vectors_match_the_portable_path(make, beam):
    circle = with_beam(SMALL, beam if beam == "parallel" else BEAMS[0])
    geometry = VectorGeometry.of(circle, torch.tensor(circle.to_vectors()) + 0.3 * torch.randn(3, 6))
    image, sinogram = torch.rand(8, 8), torch.rand(3, 12)
    projector, portable = make(geometry), Projector(geometry, "streaming")
    assert distance(projector(image.to(make.device)), portable(image)) < 1e-5
    assert distance(projector.adjoint(sinogram.to(make.device)), portable.adjoint(sinogram)) < 1e-5


def test_central_rays_along_an_axis_and_a_diagonal_have_their_lengths(make):
    geometry = FanBeamGeometry((7, 7), [0, math.pi / 4, math.pi / 2], 1, 1.0, 20.0, 5.0, pixel_size=0.5)
    found = make(geometry)(torch.ones(7, 7, device=make.device))
    assert found.flatten().tolist() == pytest.approx([3.5, 3.5 * math.sqrt(2), 3.5], rel=1e-5)


def test_batches_equal_solo_results_and_leave_earlier_outputs_alone(make):
    projector = make(SMALL)
    images = torch.rand(3 if make.is_interpreted else 37, 8, 8, device=make.device)
    solo = torch.stack([projector(image) for image in images])
    counts = [count for count in (1, 3, 2, 7, 16, 37) if count <= len(images)]
    outputs = [projector(images[:count]) for count in counts]
    for count, output in zip(counts, outputs, strict=True):
        assert distance(output, solo[:count]) < 1e-6


def test_three_thousand_views(make):
    if make.is_interpreted:
        pytest.skip("too slow in the interpreter")
    geometry = FanBeamGeometry((32, 32), turn(3000), 48, 1.2, 70.0, 30.0)
    found = make(geometry)(disc_image(geometry, (2, -1), 11).to(make.device))
    assert distance(found, disc_sinogram(geometry, (2, -1), 11)) < 0.03


def test_fbp_matches_the_portable_path(make, small):
    geometry = replace(small, angles=turn(3))
    sinogram = disc_sinogram(geometry, (0.3, 0.2), 1.5)
    assert (
        distance(fbp(make(geometry), sinogram.to(make.device)), fbp(Projector(geometry, "streaming"), sinogram)) < 1e-5
    )


@pytest.mark.parametrize("extras", [False, True], ids=["plain", "every extra"])
def test_iterations_match_the_portable_path(make, small, extras):
    geometry = replace(small, image_shape=(5, 7), angles=[0.1, 1.7])
    arguments = {"sinogram": torch.rand(2, 2, 12), "weights": torch.rand(2, 5, 7), "start": torch.rand(2, 5, 7)}
    if extras:
        arguments |= {"anchor": torch.rand(2, 5, 7), "ray_weights": torch.rand(2, 2, 12)}
        arguments["smooth_error"] = torch.tensor([0.3, 2.0])
        arguments["edges"] = 3 * torch.randn(2, 2, 5, 7)
    options = {"lam": 0.1, "max_iterations": 4, "tolerance": 0, "steps": "nested" if extras else "preconditioned"}
    found = solve(make(geometry), **{name: value.to(make.device) for name, value in arguments.items()}, **options)
    expected = solve(Projector(geometry, "streaming"), **arguments, **options)
    assert distance(found.image, expected.image) < 1e-4
    assert distance(found.residual, expected.residual) < 1e-3


@pytest.fixture
def make_volume(make):
    if make(SMALL).backend == "sparse":
        with pytest.raises(BackendError, match="single slices only"):
            make(CONE)(torch.ones(CONE.volume_shape, device=make.device))
        pytest.skip("it has no volumes")
    return make


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"row_spacing": 0.2, "detector_rows": 19},
        {"row_spacing": 3.0, "slices": 21, "detector_rows": 3},
        {"detector_rows": 1, "slices": 1},
        {"slice_offset": 50.0},
        {"source_distance": 4.0, "detector_distance": 9.0},
    ],
    ids=["plain", "fine rows", "coarse rows", "one row", "all miss", "near source"],
)
def test_cones_match_the_portable_path_and_have_an_exact_adjoint(make_volume, changes):
    cone = replace(CONE, **changes)
    volume, projections = torch.rand(cone.volume_shape), torch.rand(cone.projection_shape)
    projector, portable = make_volume(cone), Projector(cone, "streaming")
    forward, back = (
        projector(volume.to(make_volume.device)).cpu(),
        projector.adjoint(projections.to(make_volume.device)).cpu(),
    )
    torch.testing.assert_close(forward, portable(volume), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(back, portable.adjoint(projections), atol=1e-4, rtol=1e-4)
    assert float((forward * projections).sum()) == pytest.approx(float((back * volume).sum()), rel=1e-5)


@pytest.mark.parametrize("beam", ["cone", "parallel"])
@pytest.mark.parametrize("source", [5.5, 30.0])
def test_any_orbit_matches_the_portable_path_and_has_an_exact_adjoint(make_volume, beam, source):
    vectors = torch.randn(2 if make_volume.is_interpreted else 20, 4, 3)
    vectors[:, 0] *= source / vectors[:, 0].norm(dim=1, keepdim=True)
    vectors[:, 1] -= vectors[:, 0] / 2
    orbit = VectorGeometry((5, 9), vectors.flatten(1), 7, beam, 0.7, detector_rows=9, slices=4, slice_offset=0.3)
    volume, projections = torch.rand(orbit.volume_shape), torch.rand(orbit.projection_shape)
    projector, portable, device = make_volume(orbit), Projector(orbit, "streaming"), make_volume.device
    forward, back = projector(volume.to(device)).cpu(), projector.adjoint(projections.to(device)).cpu()
    torch.testing.assert_close(forward, portable(volume), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(back, portable.adjoint(projections), atol=1e-4, rtol=1e-4)
    assert float((forward * projections).sum()) == pytest.approx(float((back * volume).sum()), rel=1e-5)


def test_one_row_of_a_cone_is_the_fan(make_volume):
    cone, image = replace(CONE, detector_rows=1, slices=1, row_offset=0.0), torch.rand(8, 8, dtype=torch.float64)
    assert (
        distance(make_volume(cone)(image[None].to(make_volume.device))[0], Projector(cone.fan, "sparse")(image)) < 1e-12
    )


def test_fdk_matches_the_portable_path(make_volume):
    projections = torch.rand(CONE.projection_shape)
    found = filtered_backprojection(make_volume(CONE), projections.to(make_volume.device))
    assert distance(found, filtered_backprojection(Projector(CONE, "streaming"), projections)) < 1e-4


@pytest.mark.parametrize("geometry", [CONE, replace(CONE.fan, detector="curved")], ids=["cone", "coupled"])
def test_a_volumes_iterations_match_the_portable_path(make_volume, geometry):
    if make_volume.is_interpreted and geometry is not CONE:
        pytest.skip("slow in the interpreter, and the same kernels as the cone's")
    rays, voxels = CONE.projection_shape, (CONE.slices if geometry is CONE else CONE.detector_rows, 8, 8)
    arguments = {name: torch.rand(voxels) for name in ("weights", "start", "anchor")}
    arguments |= {
        "sinogram": torch.rand(rays),
        "ray_weights": torch.rand(rays),
        "edges": torch.randn(voxels[0], 3, 8, 8),
    }
    for steps in "nested", "preconditioned":
        options = {
            "lam": 0.1,
            "smooth_error": 0.5,
            "max_iterations": 2 if make_volume.is_interpreted else 4,
            "steps": steps,
            "couple_slices": True,
            "slice_spacing": None if geometry.beam == "cone" else 1.1,
        }
        moved = {name: value.to(make_volume.device) for name, value in arguments.items()}
        found = solve(make_volume(geometry), **moved, **options)
        expected = solve(Projector(geometry, "streaming"), **arguments, **options)
        assert distance(found.image, expected.image) < 1e-4
        assert distance(found.residual, expected.residual) < 1e-3
