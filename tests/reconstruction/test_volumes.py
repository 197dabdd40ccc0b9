import numpy as np
import pytest
import torch

from tests.helpers import ELLIPSOIDS, distance, ellipsoid_chords, ellipsoid_volume, noisy_chords, small_cone
from wtv_torch import METHODS, Projector, VectorGeometry, fbp, prepare, reconstruct
from wtv_torch.networks import unrolled

CONE = small_cone(32, 16)
TALL = [((2, -1, 0), (17, 13, 1e6), 1.0), *ELLIPSOIDS[1:]]


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"fbp", "cgls"}))
def test_every_method_beats_fdk(method):
    cone = small_cone(24, 12)
    projector, projections, truth = Projector(cone), noisy_chords(cone), ellipsoid_volume(cone)
    result = reconstruct(projector, projections, method, "general", reference=truth, error=0.5, check=False)
    assert result.iterations.shape == result.misfit.shape == ()
    assert distance(result.image, truth) < 0.8 * distance(fbp(projector, projections), truth)


def test_an_object_that_is_taller_than_the_cone_leaves_the_end_slices_right():
    image, truth = reconstruct(Projector(CONE), noisy_chords(CONE, TALL)).image, ellipsoid_volume(CONE, TALL)
    errors = (image - truth).norm(dim=(1, 2)) / truth.norm(dim=(1, 2))
    assert errors.max() < 0.1
    assert max(errors[0], errors[-1]) < 1.5 * errors.median()


@pytest.mark.parametrize("by_vectors", [False, True], ids=["circle", "vectors"])
def test_a_flat_face_draws_no_stripes_where_the_rows_lie_between_the_slices(by_vectors):
    cone, lens = small_cone(32, 30, row_offset=1.125), [((0, 1, 0.4), (20, 18, 10), 1.0)]
    cells = cone.with_rows(96, 1 / 3)
    projections = ellipsoid_chords(cells, lens).unflatten(0, (-1, 3)).mean(1)
    geometry = VectorGeometry.of(cone) if by_vectors else cone
    image = reconstruct(Projector(geometry), projections + 0.1 * torch.randn(projections.shape), check=False).image
    on_axis = (image - ellipsoid_volume(cone, lens))[:, 14:18, 14:18].mean((1, 2))
    assert on_axis[12:20].abs().max() < 0.03


def test_the_rows_phases_are_where_their_rays_cross_the_axis():
    cone = small_cone(24, 5, row_offset=2.3, row_spacing=2.6, slice_offset=0.7)
    heights = ((np.arange(24) - 11.5) * 2.6 + 2.3) * 136 / (136 + 68)
    expected = ((heights - 0.7) / 2 + 11.5)[:, None] % 1
    assert cone.axis_phases == pytest.approx(expected)
    assert VectorGeometry.of(cone).axis_phases == pytest.approx(expected.repeat(5, 1))


def test_upright_sections_give_a_better_guess_than_slices_alone(monkeypatch):
    def error():
        return distance(reconstruct(Projector(CONE), projections, "net", "unrolled").image, ellipsoid_volume(CONE))

    projections, way = noisy_chords(CONE), unrolled.Way
    varied = error()
    monkeypatch.setattr(unrolled, "Way", lambda factor, turn, axis: way(factor, turn, 0))
    assert varied < 0.97 * error()


def test_slices_that_the_beam_never_meets_are_zero():
    cone = small_cone(16, 12, slices=40)
    image = reconstruct(Projector(cone), noisy_chords(cone), "tv").image
    assert not image[:8].any()
    assert distance(image, ellipsoid_volume(cone)) < 0.2
    beside = small_cone(16, 12, slices=3, slice_offset=200.0)
    assert not reconstruct(Projector(beside), noisy_chords(beside), "tv").image.any()


def test_coupling_slices_lowers_the_error_of_tv():
    projector, truth = Projector(CONE.fan), ellipsoid_volume(CONE)
    sinogram = projector(truth) + torch.randn(32, 16, 40)
    alone, coupled = (reconstruct(projector, sinogram, "tv", couple_slices=each).image for each in (False, True))
    assert distance(coupled, truth) < 0.92 * distance(alone, truth)


def test_a_callers_model_start_and_callback_meet_the_shape_that_was_asked_for():
    truth, seen = ellipsoid_volume(CONE, TALL), []
    options = {"start": truth, "callback": seen.append, "max_iterations": 2, "error": 0.0}
    result = reconstruct(Projector(CONE), noisy_chords(CONE, TALL), model=lambda _: truth, **options)
    assert torch.equal(result.guess, truth)
    assert torch.equal(seen[-1].image, result.image)


@pytest.mark.parametrize("arc_deg", [360.0, 210.0])
def test_a_clean_panel_is_left_alone(arc_deg):
    cone = small_cone(64, 40, arc_deg)
    ready = prepare(cone, noisy_chords(cone))
    assert (ready.findings, ready.geometry) == ([], cone)


@pytest.mark.parametrize("arc_deg", [360.0, 210.0])
def test_a_panels_air_dead_pixel_axis_and_tilt_are_corrected(arc_deg):
    true = small_cone(96, 40, arc_deg, detector_offset=2.4)
    projections = noisy_chords(true, TALL, tilt_deg=2.0) + 1.5
    projections[40, :, 50] = torch.inf
    ready = prepare(small_cone(96, 40, arc_deg), projections)
    assert ready.geometry.detector_offset == pytest.approx(2.4, abs=0.2)
    (tilt,) = (line for line in ready.findings if "tilted" in line)
    assert abs(float(tilt.split()[5])) == pytest.approx(2.0, abs=0.25)
    assert any("dead" in line for line in ready.findings)
    expected = noisy_chords(true, TALL)
    assert distance(ready.sinogram[5:-5], expected[5:-5]) < 0.5 * distance(projections[5:35] - 1.5, expected[5:35])
