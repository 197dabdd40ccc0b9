import json

import numpy as np
import pytest
import torch

from benchmarks.orbits.chords import ELLIPSOIDS, chords, voxels
from benchmarks.scanners.draws import Draw, Flaws
from benchmarks.scanners.judging import outcome
from tests.helpers import distance
from wtv_torch import InputError, Projector, ScanWarning, VectorGeometry, inspect_scan, reconstruct_scan, tune
from wtv_torch.io import open_scan, open_slices
from wtv_torch.io.geometry_file import Facts
from wtv_torch.io.sinograms import described

CIRCLE = {"beam": "cone", "detector_spacing": 4, "source_distance": 160, "detector_distance": 160, "arc_deg": 360}
GRID = {"image_shape": 32, "pixel_size": 2, "slices": 24}
HELIX = CIRCLE | {"arc_deg": 1080, "rise_per_turn": 18}


def scanned(keys, views=30, rows=24, ellipsoids=ELLIPSOIDS):
    geometry = described(keys).geometry(Facts(views=views, cells=32, rows=rows))
    clean = chords(geometry, ellipsoids, 2)
    return geometry, clean + 0.004 * torch.randn_like(clean), voxels(geometry, ellipsoids, 4)


def error_of(keys, **given):
    _, data, truth = scanned(keys, **given)
    result = reconstruct_scan(data, geometry=keys)
    assert result.warnings == result.findings == []
    return distance(result.image, truth)


def test_a_helix_is_about_as_good_as_a_circle():
    assert error_of(HELIX | GRID, views=89, rows=10) < 1.3 * error_of(CIRCLE | GRID)


def test_the_two_keys_give_the_orbits_that_they_name():
    helix = scanned(HELIX | GRID, views=6)[0].vectors
    assert helix[:, 2] == pytest.approx(9 * (np.arange(6) - 2.5))
    assert helix[:, 5] == pytest.approx(helix[:, 2])
    leaning = scanned(CIRCLE | GRID | {"axis_lean_deg": 30})[0].vectors[0]
    assert leaning == pytest.approx([0, -138.564, -80, 0, 138.564, 80, 4, 0, 0, 0, -2, 3.464], abs=1e-3)


def test_a_long_helix_in_slabs_is_as_good_as_whole():
    keys, long = HELIX | {"arc_deg": 2160}, ELLIPSOIDS * [1, 1, 2, 1, 1, 2.2, 1]
    _, data, truth = scanned(keys, views=119, rows=10, ellipsoids=long)
    whole, parts = (reconstruct_scan(data, geometry=keys, method="tv", batch_size=size).image for size in (None, 20))
    assert whole.shape == truth.shape == (64, 32, 32)
    assert distance(parts, whole) < 0.02
    assert distance(parts, truth) < 0.1


def test_a_wrong_orbit_and_an_approximate_fbp_are_told():
    _, data, truth = scanned(HELIX | GRID, views=89, rows=10)
    with pytest.warns(ScanWarning, match="no image fits the data.*check the orbit"):
        reconstruct_scan(data, geometry=HELIX | GRID | {"rise_per_turn": -18, "detector_offset": 12}, method="tv")
    with pytest.warns(ScanWarning, match="only approximate"):
        assert distance(reconstruct_scan(data, geometry=HELIX | GRID, method="fbp").image, truth) < 0.3


def test_the_commands_take_a_file_of_vectors(wtv, tmp_path):
    geometry, _, truth = scanned(CIRCLE | GRID | {"axis_lean_deg": 20}, views=16)
    np.savetxt("orbit.csv", geometry.vectors, delimiter=",", header="source, middle, cell, row")
    keys = GRID | {"vectors": "orbit.csv", "detector_count": 32, "detector_rows": 24}
    (tmp_path / "orbit.json").write_text(json.dumps(keys))
    np.save("truth.npy", truth.numpy())
    assert wtv("simulate", "truth.npy", "--geometry", "orbit.json", "--fair", "-o", "scan.h5")[0] == 0
    assert open_scan("scan.h5").geometry == geometry
    outputs = "-o", "out.h5", "--report", "report.html", "--save-geometry", "saved.yaml"
    status, _, said = wtv("reconstruct", "scan.h5", "--method", "tv", *outputs)
    assert (status, "warning" in said) == (0, False), said
    assert distance(open_slices("out.h5")[:], open_slices("scan.h5")[:]) < 0.15
    assert np.allclose(open_scan("scan.h5", "saved.yaml").geometry.vectors, geometry.vectors)
    assert wtv("reconstruct", "scan.h5", "--bin", 2, "--every", 2, "--slices", "4:6", "-o", "small.npy")[0] == 0
    assert np.load("small.npy").shape == (2, 16, 16)
    assert json.loads(wtv("tune", "scan.h5", "--method", "tv", "--slices", 2, "--json")[1])["error"] < 0.25
    assert inspect_scan("scan.h5").warnings == []


def test_left_out_views_tune_a_volume_about_as_the_truth_does():
    geometry, data, truth = scanned(CIRCLE | GRID | {"axis_lean_deg": 20}, views=18)
    data = data + 0.03 * torch.randn_like(data)
    told, blind = (tune(Projector(geometry), data, "tv", reference=each, max_iterations=30) for each in (truth, None))
    assert 0.25 < blind.best.lam / told.best.lam < 4


def test_slices_follow_their_vectors():
    turns = np.linspace(0, np.pi, 40, endpoint=False)[:, None]
    along, ahead = np.hstack([np.cos(turns), np.sin(turns)]), np.hstack([-np.sin(turns), np.cos(turns)])
    vectors = np.hstack([ahead, np.random.default_rng(0).normal(size=(40, 1)) * 2 * along, along])
    panel = VectorGeometry(
        (64, 64), np.insert(vectors, [2, 4, 6, 6, 6, 6], [0, 0, 0, 0, 0, 1], axis=1), 72, "parallel", detector_rows=1
    )
    result = reconstruct_scan(
        chords(panel, ELLIPSOIDS, 2), geometry={"vectors": vectors, "beam": "parallel", "image_shape": 64}
    )
    assert distance(result.image, voxels(panel, ELLIPSOIDS, 4)) < 0.04


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"source_distance": 100}, "vectors and source_distance both"),
        ({"arc_deg": 360}, "vectors and arc_deg both"),
        ({"beam": "fan"}, "a fan beam needs 6 numbers a view"),
        ({"vectors": np.ones((30, 9))}, r"shape \(30, 9\)"),
        ({"vectors": np.ones((29, 12))}, "the geometry has 29 views"),
    ],
)
def test_keys_that_contradict_the_vectors_are_refused(keys, words):
    geometry, data, _ = scanned(HELIX | GRID)
    with pytest.raises(InputError, match=words):
        reconstruct_scan(data, geometry={"vectors": geometry.vectors} | keys)


def test_shifts_move_the_rays_and_that_beats_resampling(monkeypatch):
    draw = Draw(3, "parallel", "full turn", "round", 42, 50_000, 4.0, Flaws(jitter=1.2))
    moved = outcome(draw)["error"]
    monkeypatch.setattr("wtv_torch.jobs.assembly._with_moved_rays", lambda module: module)
    assert moved < 0.98 * outcome(draw)["error"]
