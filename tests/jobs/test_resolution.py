"""Coarse to fine, on exact projections."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from benchmarks.full_size import objects
from tests.helpers import distance, ellipsoid_volume, noisy_chords, small_cone, small_scan, turn, with_beam
from wtv_torch import (
    FanBeamGeometry,
    Measurement,
    Projector,
    Reconstruction,
    reconstruct,
    reconstruct_scan,
    simulate,
    solve,
)
from wtv_torch.io import write_scan
from wtv_torch.operators import levels
from wtv_torch.parameters.choice import Choice
from wtv_torch.parameters.error import left_out_directions
from wtv_torch.reconstruction import climb
from wtv_torch.reconstruction.reconstruct import resolve_method
from wtv_torch.simulation.objects import random_object

SHAPES = objects.ellipses()


def scan(size, views, photons, shapes=SHAPES):
    geometry = objects.scanner(size, views)
    counts, attenuation = objects.counted(objects.chords(shapes, geometry), photons)
    return (
        counts,
        {"geometry": geometry, "flat": photons, "progress": False},
        attenuation * objects.picture(shapes, size),
    )


def test_a_sharp_object_reaches_the_full_grid_and_the_air_around_it_is_not_solved_again(monkeypatch):
    shares, next_rung = [], climb.next_rung
    monkeypatch.setattr(
        climb, "next_rung", lambda *a, **k: shares.append((rung := next_rung(*a, **k)).hull_share) or rung
    )
    counts, settings, truth = scan(384, 60, 50_000, SHAPES * [0.6, 0.6, 0.6, 0.6, 1, 1])
    result = reconstruct_scan(counts, **settings)
    assert (result.resolution, result.detail) == (1, 1)
    assert 0.25 < shares[0] < 0.5
    coarser = reconstruct_scan(counts, resolution=2, **settings)
    assert coarser.detail is None
    assert distance(result.image[0], truth) < min(0.85 * distance(coarser.image[0], truth), 0.05)


def test_a_second_pass_on_the_finer_level_gains_on_a_sharp_object(monkeypatch):
    monkeypatch.setattr(climb, "small_side", lambda depth: 64)
    counts, settings, truth = scan(128, 30, 50_000)
    twice = reconstruct_scan(counts, no_corrections=True, **settings).image[0]
    monkeypatch.setattr(climb, "PASSES", 1)
    once = reconstruct_scan(counts, no_corrections=True, **settings).image[0]
    assert distance(twice, truth) < 0.95 * distance(once, truth)


@pytest.mark.parametrize(("noise", "error", "kept"), [(8, 0, 2), (0.01, 200, 1)], ids=["noise", "other errors"])
def test_a_finer_level_keeps_a_strong_choice_only_against_noise(noise, error, kept, monkeypatch):
    monkeypatch.setattr(climb, "small_side", lambda depth: 32)
    monkeypatch.setattr(climb, "SMALL_SIDE", 32)
    geometry, one = objects.scanner(64, 30), torch.ones(1)
    sinogram = objects.chords(SHAPES, geometry)[None] + noise * torch.randn(1, 30, 64)

    def lam(strength):
        measurement = Measurement(Projector(geometry), sinogram, choice=Choice.shared(strength, 1 / 3, one))
        return float(climb.climbed(measurement, resolve_method("auto", None), {"error": error * one}, None, {}).lam)

    assert lam(4) / lam(1) == pytest.approx(kept, rel=0.02)
    assert lam(0.5) / lam(1) == pytest.approx(0.5)


def test_what_is_finer_than_the_grid_does_not_choose_plain_tv():
    torch.manual_seed(124)
    geometry = FanBeamGeometry.standard(512, 180)
    sinogram = simulate(geometry, random_object(1024)[None], 0.003, fair=True)["sinogram"]
    level = levels.Level(Projector(geometry), 2)
    assert not reconstruct(level.projector, level.rays(sinogram)[0], check=False).plain


def test_a_noisy_scan_stops_sooner_gains_by_it_and_says_so(wtv):
    counts, settings, truth = scan(320, 40, 100)
    np.save("scan.npy", counts)
    Path("g.yaml").write_text("beam: parallel\narc_deg: 180\ndetector_spacing: 0.5\ndetector_offset: 0\nunit: mm")
    command = "reconstruct", "scan.npy", "--geometry", "g.yaml", "--flat", 100, "-o", "out.h5", "--report", "r.html"
    status, output, _ = wtv(*command)
    with h5py.File("out.h5") as file:
        image, factor, detail = 0.5 * file["image"][0], file.attrs["resolution"], file.attrs["detail"]
        assert file["guess"].shape == file["reliance"].shape == (1, 320, 320)
    assert (status, factor, detail) == (0, 2, 1.0)
    assert all("pixels 2 times as wide" in text and "(1 mm)" in text for text in (output, Path("r.html").read_text()))
    assert distance(image, truth) < distance(reconstruct_scan(counts, resolution="full", **settings).image[0], truth)


def test_fine_detail_in_one_slice_of_a_smooth_stack_is_kept():
    geometry = objects.scanner(192, 60)
    places = torch.linspace(-1, 1, 192)
    stack = (-8 * (places**2 + places[:, None] ** 2)).exp().repeat(12, 1, 1)
    bars = torch.zeros(192, 192)
    bars[80:112, 80:112] = torch.tensor([1.0, 1, -1, -1]).repeat(8)
    stack[0] += 0.4 * bars
    sinogram = Projector(geometry)(stack) + 0.3 * torch.randn(12, 60, 192)
    image = reconstruct_scan(sinogram, geometry=geometry, slices=0, progress=False).image[0]
    assert float((image * bars).sum() / bars.square().sum()) > 0.8 * 0.4


def test_a_named_method_or_a_given_lam_keeps_its_problem_on_the_full_grid():
    geometry = objects.scanner(368, 20)
    sinogram = objects.chords(SHAPES, geometry) + 5 * torch.randn(20, 368)
    result = reconstruct_scan(sinogram, geometry=geometry, no_corrections=True, method="tv", lam=50, progress=False)
    assert (result.resolution, result.detail) == (1, None)
    assert distance(result.image[0], solve(Projector(geometry), sinogram, 50.0).image) < 0.01


@pytest.mark.parametrize("coupled", [False, True], ids=["cone", "coupled"])
def test_a_volume_on_a_coarser_level_lies_where_it_should_in_any_slabs(coupled):
    cone = replace(small_cone(48, 20), slices=45, slice_offset=1.5, detector_rows=47, row_offset=0.75)
    truth = ellipsoid_volume(cone)
    parallel = with_beam(cone.fan, "parallel")
    geometry, data = (parallel, Projector(parallel)(truth)) if coupled else (cone, noisy_chords(cone))
    settings = {"geometry": geometry, "resolution": 2, "method": "tv", "couple_slices": coupled, "no_corrections": True}
    whole = reconstruct_scan(data, **settings).image
    errors = [distance(whole.roll(shift, 0), truth) for shift in (0, -1, 1)]
    assert errors[0] < min(0.13, 0.8 * min(errors[1:]))
    assert errors[1] == pytest.approx(errors[2], rel=0.1)
    assert distance(reconstruct_scan(data, batch_size=13, **settings).image, whole) < 0.01
    assert distance(reconstruct_scan(data, slices="11:30:6", **settings).image, whole[11:30:6]) < 0.01


def test_a_volume_that_climbs_is_as_good_as_one_solved_in_one_go(monkeypatch):
    cone = small_cone(48, 20)
    direct = reconstruct_scan(noisy_chords(cone), geometry=cone).image
    monkeypatch.setattr(levels, "SMALL_SIDE", 48)
    climbed = reconstruct_scan(noisy_chords(cone), geometry=cone).image
    assert not torch.equal(climbed, direct)
    assert distance(climbed, ellipsoid_volume(cone)) < 1.2 * distance(direct, ellipsoid_volume(cone))


def test_a_large_drawn_phantom_keeps_the_papers_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(levels, "SMALL_SIDE", 64)
    projector, truth, sinogram = small_scan(1, 128, 30, 0.005)
    write_scan(tmp_path / "scan.h5", projector.geometry, [{"sinogram": sinogram, "reference": truth}])
    result = reconstruct_scan(tmp_path / "scan.h5")
    assert result.method == "tv-wl1"
    assert distance(result.image, reconstruct(projector, sinogram).image) < 1e-3


def test_a_finer_level_stays_on_its_device():
    sinogram, image = torch.empty(2, 6, 32, device="meta"), torch.empty(2, 16, 16, device="meta")
    one = sinogram[:, 0, 0]
    measurement = Measurement(Projector(objects.scanner(32, 6)), sinogram, error=one)
    level, below = levels.Level(measurement.projector, 2), climb.Rung(Reconstruction(image, one, one), image, one)
    assert measurement.on_level(level).sinogram.shape == (2, 6, 16)
    image = climb.next_rung(
        below, level.images, measurement, resolve_method("auto", None), max_iterations=1
    ).result.image
    assert (image.is_meta, image.shape) == (True, (2, 32, 32))


def test_opposite_views_are_left_out_together():
    held, kept = left_out_directions(replace(objects.scanner(8, 1), angles=turn(120)))
    assert sorted(held + kept) == list(range(120))
    assert {(view + 60) % 120 for view in held} == set(held) != set()
