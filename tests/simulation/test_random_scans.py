import numpy as np
import pytest
import torch

from wtv_torch import Projector, relative_error
from wtv_torch.geometry.coverage import missing_directions
from wtv_torch.simulation import random_scans
from wtv_torch.simulation.objects import random_object
from wtv_torch.simulation.random_scans import random_geometry, random_scan
from wtv_torch.simulation.scanner import hardened
from wtv_torch.simulation.textures import TEXTURES


def test_objects_are_attenuations_that_follow_the_seed():
    objects = torch.stack([random_object(64) for _ in range(60)])
    assert objects.isfinite().all()
    assert objects.min() == 0
    assert objects.mean((1, 2)).min() > 0.005
    torch.manual_seed(0)
    assert torch.equal(random_object(64), objects[0])


@pytest.mark.parametrize("texture", dict.fromkeys(TEXTURES))
def test_each_texture_has_structure(texture):
    assert max(texture(96).std() for _ in range(5)) > 0.03


def test_scanners_cover_the_beams_and_views_and_mostly_see_all_directions():
    geometries = [random_geometry(256) for _ in range(300)]
    assert {(each.beam, bool(each.arc_radius)) for each in geometries} == {
        ("fan", False),
        ("fan", True),
        ("parallel", False),
    }
    views = [each.views for each in geometries]
    assert 15 <= min(views) < 22
    assert 250 < max(views) <= 360
    assert 0.05 < np.mean([np.rad2deg(missing_directions(each)) > 10 for each in geometries]) < 0.2


def test_a_scan_is_near_its_references_projection_and_never_equal_to_it():
    misfits = []
    for _ in range(25):
        geometry, scan = random_scan(random_geometry(48), random_object(96)[None])
        misfits.append(float(relative_error(Projector(geometry)(scan["reference"]), scan["sinogram"])))
    assert min(misfits) > 1e-3
    assert np.median(misfits) < 0.1
    assert max(misfits) < 0.7


def test_the_reference_keeps_the_cupping_of_a_hardened_beam():
    line = torch.arange(64) - 31.5
    disc = (torch.hypot(line, line[:, None]) < 25).float()[None]
    projector = Projector(random_geometry(64))
    lines = projector(disc)
    cupped = random_scans._cupped(disc, lines, 0.3)
    assert cupped[0, 32, 32] < 0.93 * cupped[0, 32, 10]
    assert relative_error(projector(cupped), hardened(lines, 0.3)) < 0.03
