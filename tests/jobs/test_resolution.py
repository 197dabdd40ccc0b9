"""Large grids and `resolution`, on exact projections."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from benchmarks.full_size import objects
from tests.helpers import distance, ellipsoid_volume, noisy_chords, small_cone, small_scan, with_beam
from wtv_torch import (
    Projector,
    reconstruct_scan,
    solve,
)
from wtv_torch.io import write_scan

SHAPES = objects.ellipses()


def scan(size, views, photons, shapes=SHAPES):
    geometry = objects.scanner(size, views)
    counts, attenuation = objects.counted(objects.chords(shapes, geometry), photons)
    return (
        counts,
        {"geometry": geometry, "flat": photons, "progress": False},
        attenuation * objects.picture(shapes, size),
    )


def test_a_large_sharp_object_is_solved_on_its_own_grid_unless_a_coarser_one_is_asked_for(wtv):
    counts, settings, truth = scan(384, 60, 50_000, SHAPES * [0.6, 0.6, 0.6, 0.6, 1, 1])
    result = reconstruct_scan(counts, **settings)
    np.save("scan.npy", counts)
    Path("g.yaml").write_text("beam: parallel\narc_deg: 180\ndetector_offset: 0")
    status, output, _ = wtv(
        "reconstruct", "scan.npy", "--geometry=g.yaml", "--flat=50000", "--resolution=2", "-o=out.h5"
    )
    with h5py.File("out.h5") as file:
        assert (result.resolution, status, file.attrs["resolution"]) == (1, 0, 2)
        assert file["guess"].shape == file["reliance"].shape == (1, 384, 384)
        assert distance(result.image[0], truth) < min(0.85 * distance(file["image"][0], truth), 0.05)
    assert "pixels 2 times as wide" in output


def test_a_very_noisy_scan_comes_out_better_than_by_tv():
    counts, settings, truth = scan(320, 40, 100)
    own, tv = (reconstruct_scan(counts, method=name, **settings).image[0] for name in ("auto", "tv"))
    assert distance(own, truth) < distance(tv, truth)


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


def test_a_named_method_or_a_given_lam_keeps_its_problem():
    geometry = objects.scanner(368, 20)
    sinogram = objects.chords(SHAPES, geometry) + 5 * torch.randn(20, 368)
    result = reconstruct_scan(sinogram, geometry=geometry, no_corrections=True, method="tv", lam=50, progress=False)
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


def test_true_images_in_the_file_change_nothing(tmp_path):
    projector, truth, sinogram = small_scan(1, 64, 20, 0.005)
    for name, more in ("with.h5", {"reference": truth}), ("without.h5", {}):
        write_scan(tmp_path / name, projector.geometry, [{"sinogram": sinogram} | more])
    assert reconstruct_scan(tmp_path / "with.h5").image.equal(reconstruct_scan(tmp_path / "without.h5").image)
