"""While one part is solved, the next is read and the last is saved."""

import threading

import pytest
import torch

from tests.scanner import GEOMETRY, noisy
from wtv_torch import InputError, reconstruct_scan
from wtv_torch.jobs import job
from wtv_torch.jobs.conveyor import RowReader
from wtv_torch.jobs.parts import Parts
from wtv_torch.jobs.reconstructor import Reconstructor

SCAN = torch.stack([noisy(seed=seed) for seed in range(3)])
SETTINGS = {"geometry": GEOMETRY, "method": "fbp", "batch_size": 1, "progress": False}


def test_the_middle_part_is_solved_while_its_neighbours_are_read_and_saved(tmp_path, monkeypatch):
    meeting, met = threading.Barrier(3, timeout=20), []

    def meet_in(owner, name, is_turn):
        def waiting(self, *arguments):
            if is_turn(*arguments):
                met.append(meeting.wait())
            return own(self, *arguments)

        own = getattr(owner, name)
        monkeypatch.setattr(owner, name, waiting)

    meet_in(Parts, "save", lambda first, _: first == 0)
    meet_in(Reconstructor, "forward", lambda part: part.numbers[0] == 1)
    meet_in(RowReader, "holding", lambda rows, _: rows[0] == 2)
    reconstruct_scan(SCAN, tmp_path / "out.npy", **SETTINGS)
    assert sorted(met) == [0, 1, 2]


def test_parts_that_are_too_large_to_read_ahead_give_the_same_image_and_the_seed_is_left_alone(tmp_path, monkeypatch):
    state, early = torch.get_rng_state(), reconstruct_scan(SCAN, tmp_path / "early.npy", **SETTINGS)
    assert torch.get_rng_state().equal(state)
    monkeypatch.setattr(job, "RAYS_AHEAD", 0)
    assert reconstruct_scan(SCAN, tmp_path / "late.npy", **SETTINGS).image.equal(early.image)


@pytest.mark.parametrize(("owner", "name"), [(Parts, "save"), (RowReader, "holding")])
def test_an_error_in_the_last_part_of_either_thread_ends_the_job(owner, name, tmp_path, monkeypatch):
    def failing(self, where, *rest):
        if where in (2, range(2, 3)):
            raise InputError("the disk is gone")
        return own(self, where, *rest)

    own = getattr(owner, name)
    monkeypatch.setattr(owner, name, failing)
    with pytest.raises(InputError, match="the disk is gone"):
        reconstruct_scan(SCAN, tmp_path / "out.npy", **SETTINGS)
    assert not (tmp_path / "out.npy").exists()
    assert not [thread for thread in threading.enumerate() if thread.name.startswith(("wtv-reader", "wtv-writer"))]
