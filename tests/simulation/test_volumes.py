import torch

from tests.helpers import distance
from wtv_torch.simulation.objects import random_object
from wtv_torch.simulation.random_scans import random_geometry
from wtv_torch.simulation.volumes import random_volume, random_volume_scan


def two_objects(side):
    return torch.stack([random_object(side), random_object(side)])


def test_volumes_change_from_slice_to_slice_and_more_over_a_longer_way():
    volumes = torch.stack([random_volume(two_objects(48), 12, 1.0) for _ in range(20)])
    near, far = (distance(volumes[:, step:], volumes[:, :-step]) for step in (1, 6))
    assert volumes.min() >= 0
    assert 0.05 < near < 0.6 * far


def test_a_volumes_scan_is_its_projection_on_stacks_and_on_panels():
    scans = [random_volume_scan(random_geometry(32), two_objects(64), 6) for _ in range(16)]
    misfits = torch.tensor([distance(projector(scan["reference"]), scan["sinogram"]) for projector, scan in scans])
    assert {hasattr(projector.geometry, "detector_rows") for projector, _ in scans} == {False, True}
    assert misfits.median() < 0.1
