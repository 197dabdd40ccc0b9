import json

import pytest
import torch

from wtv_torch import InputError, ParallelBeamGeometry, ViewsCurve, simulate, views_curve
from wtv_torch.geometry import even_angles
from wtv_torch.io.scan import write_scan
from wtv_torch.simulation.objects import random_object

GEOMETRY = ParallelBeamGeometry((48, 48), even_angles(96, 180), 64)


@pytest.fixture
def scan():
    return simulate(GEOMETRY, torch.stack([random_object(96)]), 0.01, fair=True)


def test_fbp_needs_most_views(scan):
    curve = views_curve(scan["sinogram"], geometry=GEOMETRY, views=[12, 48])
    assert (curve.views, curve.against) == ([12, 48], "the FBP of all 96 views")
    assert curve.errors["FBP"][1] < curve.errors["FBP"][0] / 2
    assert curve.errors["FBP"][0] > 1.5 * max(curve.errors["TV"][0], curve.errors["default"][0])
    with pytest.raises(InputError, match="it has 96 views"):
        views_curve(scan["sinogram"], geometry=GEOMETRY, views=[90])


def test_the_command_takes_the_truth_if_there_is_one(wtv, scan, tmp_path):
    write_scan("scan.h5", GEOMETRY, [scan])
    status, out, _ = wtv("views", "scan.h5", "--views", 8, 32, "--json")
    assert (status, json.loads(out)["against"]) == (0, "the true images")
    assert all(many < few for few, many in json.loads(out)["errors"].values())
    assert (tmp_path / "views.png").stat().st_size > 5000


def test_views_to_match_lie_between_those_that_were_tried():
    curve = ViewsCurve([10, 40], {"TV": [0.4, 0.1], "default": [0.2, 0.05]}, "", [])
    assert curve.views_to_match("TV") == [pytest.approx(20), None]
