from functools import partial

import numpy as np
import pytest
import torch

from lightning_modules.data.folder import read_volumes
from tests.helpers import distance
from wtv_torch import InputError
from wtv_torch.simulation.objects import random_object
from wtv_torch.simulation.random_scans import random_geometry
from wtv_torch.simulation.solids import cut_solid, made_solid, swept_solid, voxel_places
from wtv_torch.simulation.volumes import random_volume_scan


def two_objects(side):
    return torch.stack([random_object(side), random_object(side)])


def test_volumes_change_from_slice_to_slice_and_more_over_a_longer_way():
    volumes = torch.stack([swept_solid(two_objects(48), voxel_places(12, 48, 1.0)) for _ in range(20)])
    near, far = (distance(volumes[:, step:], volumes[:, :-step]) for step in (1, 6))
    assert volumes.min() >= 0
    assert 0.05 < near < 0.6 * far


def test_a_ball_is_cut_as_a_ball_however_it_is_turned(monkeypatch):
    monkeypatch.setattr("wtv_torch.simulation.solids._finished", lambda volume, *_: volume)
    ball, places = (voxel_places(20, 20, 1.0).norm(dim=-1) < 8).float(), voxel_places(24, 32, 2.0)
    for _ in range(5):
        assert distance((cut_solid(ball, places, 1.0) > 0.5).float(), (places.norm(dim=-1) < 8).float()) < 0.4


def test_a_volumes_scan_is_its_projection_on_stacks_and_on_panels():
    solids = [made_solid, partial(swept_solid, two_objects(64))] * 20
    scans = [random_volume_scan(random_geometry(32), solid, 6) for solid in solids]
    misfits = torch.tensor([distance(projector(scan["reference"]), scan["sinogram"]) for projector, scan in scans])
    assert {hasattr(projector.geometry, "detector_rows") for projector, _ in scans} == {False, True}
    assert misfits.median() < 0.1


def test_a_folder_of_volumes_holds_volumes(tmp_path):
    with pytest.raises(InputError, match=r"holds no \.npy file"):
        read_volumes(tmp_path)
    np.save(tmp_path / "a.npy", np.int16([[[-5, 7]]]))
    assert read_volumes(tmp_path)[0].tolist() == [[[0, 7]]]
    np.save(tmp_path / "b.npy", np.ones((4, 4)))
    with pytest.raises(InputError, match=r"b\.npy: a volume has three axes"):
        read_volumes(tmp_path)
