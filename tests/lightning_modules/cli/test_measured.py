"""The command, on what scanners give."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from tests.helpers import assert_refused, distance, turn
from tests.scanner import GEOMETRY, counted, depths, noisy, shifted, truth
from wtv_torch import FanBeamGeometry, Faults, random_phantoms, simulate
from wtv_torch.io import open_scan


@pytest.fixture
def run(wtv):
    def reconstruct(values, *flags, **settings):
        np.save("scan.npy", values)
        stated = {name: value for name, value in GEOMETRY.as_dict().items() if name != "detector_offset"}
        Path("g.json").write_text(
            json.dumps({name: each for name, each in (stated | settings).items() if each is not None})
        )
        return wtv("reconstruct", "scan.npy", "--geometry", "g.json", "-o", "out.h5", *flags)

    return reconstruct


def written(name="image"):
    with h5py.File("out.h5") as file:
        return file.attrs[name] if name in file.attrs else file[name][()]


def faulty_counts():
    counts = counted(depths(shifted(3.3)).expand(3, -1, -1))
    counts[1, 7, 50] = 65535
    counts[:, :, 70] = 0
    return counts


def test_a_good_scan_gets_no_word(run):
    status, output, errors = run(noisy())
    assert (status, errors, written("findings"), written("warnings")) == (0, "", "", "")
    assert f"misfit     {written('misfit')[0]:.4g}" in output


def test_each_correction_is_printed_once_and_stored(run):
    status, _, errors = run(faulty_counts(), "--flat", "auto", "--batch-size", 2)
    assert status == 0
    assert errors.lower().splitlines() == written("findings").splitlines()
    assert [line.split()[0] for line in errors.splitlines()] == ["Estimated", "Dead,", "Zingers"]
    assert written("corrections/zingers").tolist() == [0, 1, 0]
    assert written("geometry/detector_offset") == pytest.approx(3.3 * 1.1, abs=0.2)
    assert distance(written(), truth().expand(3, -1, -1)) < 0.05


def test_no_corrections_leaves_the_data_alone_and_still_checks_them(run):
    errors = run(noisy(shifted(3.3)), "--no-corrections")[2]
    assert (written("findings"), written("geometry/detector_offset")) == ("", 0)
    assert "set detector_offset: 3." in errors


def test_a_stated_offset_of_0_ends_the_job_or_is_obeyed_with_one_warning(run):
    assert_refused(run(noisy(shifted(3.3)), detector_offset=0), "set detector_offset: 3.6", "--no-corrections")
    errors = run(noisy(shifted(3.3)), "--no-corrections", detector_offset=0)[2]
    assert errors.count("detector_offset") == 1
    assert errors == f"wtv: warning: {written('warnings')}\n"
    assert written("geometry/detector_offset") == 0


def test_data_that_stop_the_solver_are_blamed_and_the_iterations_are_not(run):
    errors = run(-noisy(), "--method", "tv")[2]
    assert "wrong sign" in errors
    assert "did not converge, because of the fault in the data" in errors
    assert "--max-iterations" not in errors


def test_a_repeated_end_view_is_allowed_for_even_if_every_drops_it(run):
    angles = turn(48, 360 * 48 / 47)
    sinogram = noisy(replace(GEOMETRY, angles=angles))
    assert_refused(run(sinogram, "--every", 2), "set arc_deg: 368")
    assert "last view lies at the end of arc_deg" in run(sinogram, "--every", 2, angles=None, arc_deg=360)[2]
    assert written("geometry/angles") == pytest.approx(angles[::2])


@pytest.mark.parametrize("shaded", [0, 6])
def test_counts_with_no_flat_are_refused(run, shaded):
    counts = counted(depths())
    counts[:, :shaded] *= 0.01
    counts[:, 112 - shaded :] *= 0.01
    assert_refused(run(counts), "raw counts", "--flat")
    assert run(counts, "--flat", "auto")[0] == 0
    assert distance(written()[0], truth()) < 0.05


def test_a_dark_row_alone_in_its_batch(run):
    counts, flat = counted(depths().expand(3, -1, -1)), np.full((3, 112), 20_000.0)
    counts[0], flat[0] = torch.rand(48, 112), 0.5
    np.save("flat.npy", flat)
    assert "got no beam" in run(counts, "--flat", "flat.npy", "--batch-size", 1)[2]
    assert not written()[0].any()
    assert distance(written()[1], truth()) < 0.05


def test_simulate_is_fair_and_faulty_when_asked(wtv):
    images = random_phantoms(1, 64)
    np.save("truth.npy", images)
    flags = "--size", 32, "--noise", 0, "--fair", "--blur", 0.7, "--hardening", 0.1
    assert wtv("simulate", "truth.npy", "-o", "scan.h5", *flags)[0] == 0
    expected = simulate(FanBeamGeometry.standard(32), images, fair=True, faults=Faults(blur=0.7, hardening=0.1))
    for name, found in open_scan("scan.h5").read().items():
        assert distance(found, expected[name]) < 1e-6


def test_hounsfield_units_are_converted_before_they_are_padded(wtv):
    hounsfield = np.full((16, 32), -1000, np.int16)
    hounsfield[4:12, 8:24] = 0
    np.save("slice.npy", hounsfield)
    assert "Hounsfield" in wtv("simulate", "slice.npy", "-o", "scan.h5", "--size", 32)[2]
    reference = open_scan("scan.h5").read()["reference"]
    assert (float(reference.max()), float(reference.sum())) == (0.5, 0.5 * 8 * 16)


def test_a_warning_clears_the_progress_bar_from_its_line(run, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    geometry = replace(GEOMETRY, angles=turn(48, 120))
    errors = run(noisy(geometry), "--method", "fbp", angles=geometry.angles)[2]
    assert "slice/s" in errors
    assert "\rwtv: warning: the views cover" in errors


def test_a_scan_of_nothing_is_told(run):
    assert "no slice shows an object" in run(0.007 * torch.randn(2, 48, 112))[2]
