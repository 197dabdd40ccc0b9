from dataclasses import replace

import pytest
import torch

from tests.helpers import distance, ellipsoid_chords, ellipsoid_volume, small_cone
from wtv_torch import ConeBeamGeometry, InputError, Projector, fbp, simulate
from wtv_torch.geometry.volume import slab_for

CYLINDER = [((2, -1, 0), (17, 17, 1e6), 1.0)]


def test_projections_are_the_chords_of_off_centre_ellipsoids():
    cone = small_cone(128, 7, detector_offset=2.0, row_offset=-3.0, row_spacing=0.6, slice_offset=1.0)
    assert distance(Projector(cone)(ellipsoid_volume(cone, samples=2)), ellipsoid_chords(cone)) < 0.01


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"arc_deg": 210.0},
        {"detector_count": 40, "detector_offset": 13.0},
        {"detector_rows": 110, "row_spacing": 0.6, "row_offset": 2.0},
    ],
    ids=["full turn", "short scan", "shifted panel", "fine rows"],
)
def test_fdk_gives_the_ellipsoids_back(changes):
    cone = small_cone(48, 120, **changes)
    truth, found = ellipsoid_volume(cone), fbp(Projector(cone), ellipsoid_chords(cone))
    assert distance(found, truth) < 0.11 < min(distance(found.flip(axis), truth) for axis in range(3))
    assert float(found[truth == 1].mean()) == pytest.approx(1, abs=0.02)


def test_fdk_is_exact_for_a_cylinder_up_to_the_last_slice():
    cone = small_cone(32, 90)
    inside = ellipsoid_volume(cone, [((2, -1, 0), (14, 14, 1e6), 1.0)])[0] == 1
    levels = fbp(Projector(cone), ellipsoid_chords(cone, CYLINDER))[:, inside]
    assert (levels - 1).abs().mean(1).max() < 0.01


def test_batches_gradients_and_vmap():
    cone = small_cone(4, 3, detector_rows=3, slices=2)
    projector, volumes = Projector(cone), torch.rand(3, 2, 4, 4, dtype=torch.float64, requires_grad=True)
    assert torch.equal(projector(volumes)[1], projector(volumes[1]))
    assert torch.equal(torch.vmap(projector)(volumes), projector(volumes))
    assert torch.autograd.gradcheck(projector, volumes)
    projections = projector(volumes[0]).detach().requires_grad_()
    with pytest.warns(match="wider than the detector"):
        assert torch.autograd.gradcheck(lambda each: fbp(projector, each + 5), projections)


def test_a_slab_holds_every_ray_through_its_slices_and_every_slice_on_those_rays():
    cone = small_cone(40, 9)
    slab, volume = slab_for(cone, 40, range(30, 34)), ellipsoid_volume(cone, CYLINDER)
    rows, whole = slice(slab.rows.start, slab.rows.stop), Projector(cone.select(slices=range(-20, 60)))
    assert slab.rows.start > 0
    part = Projector(cone.select(slab.rows, slab.solved))(volume[:1].expand(len(slab.solved), -1, -1))
    assert distance(part, whole(volume[:1].expand(80, -1, -1))[rows]) < 1e-5
    volume[:30] = volume[34:] = 0
    assert not Projector(cone)(volume)[: slab.rows.start].any()


def test_a_fair_simulation_is_of_a_finer_volume_with_one_level_of_noise():
    cone = small_cone(24, 5)
    fine = ellipsoid_volume(replace(cone, image_shape=(48, 48), pixel_size=1.0, slices=48))
    clean, noisy = (simulate(cone, fine, noise, fair=True) for noise in (0.0, 0.05))
    assert distance(clean["reference"], ellipsoid_volume(cone, samples=6)) < 1e-6
    assert distance(clean["sinogram"], ellipsoid_chords(cone)) < 0.04
    deviations = (noisy["sinogram"] - clean["sinogram"]).std((1, 2))
    assert deviations.max() < 1.5 * deviations.min()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"detector": "curved"}, "flat panel"),
        ({"row_spacing": 30.0}, "degrees from the source's plane"),
        ({"slices": 0}, "slices"),
    ],
)
def test_bad_cones_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        small_cone(**changes)


def test_missing_rows_and_the_order_of_projections_are_named():
    with pytest.raises(InputError, match="needs detector_rows"):
        ConeBeamGeometry(**small_cone().fan.as_dict())
    with pytest.raises(InputError, match="rows come before the views"):
        fbp(Projector(small_cone(views=10)), torch.zeros(10, 24, 30))
