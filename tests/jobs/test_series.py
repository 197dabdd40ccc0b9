"""Time series: repeated turns, and 4D arrays."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

from tests.helpers import assert_refused, distance, turn
from tests.scanner import DISCS, GEOMETRY, noisy, truth
from wtv_torch import InputError, Projector, ScanWarning, open_scan, reconstruct_scan
from wtv_torch.io.times import repeated_turns

LATER = [*DISCS, ((-5, -12), 4, 0.02)]
KEYS = {"arc_deg": 360, "detector_spacing": 1.1, "source_distance": 150, "detector_distance": 75}
KEYS |= {"image_shape": 64, "pixel_size": 1}


def seen(image, offset):
    return Projector(replace(GEOMETRY, detector_offset=offset))(image) + 0.003 * torch.randn(GEOMETRY.sinogram_shape)


@pytest.mark.parametrize(
    ("views", "arc_deg", "expected"),
    [
        (96, 720, [48, 48]),
        (97, -727.5, [48, 48]),
        (120, 900, [48, 48, 24]),
        (49, 720, []),
        (60, 450, []),
        (48, 360, []),
    ],
)
def test_only_turns_that_repeat_their_angles_are_times(views, arc_deg, expected):
    found = repeated_turns(replace(GEOMETRY, angles=turn(views, arc_deg)))
    assert [each.stop - each.start for each in found] == expected


@pytest.mark.parametrize(("arc_deg", "is_told"), [(720, True), (-1085, True), (360, False)])
def test_turns_that_are_merged_are_told_of(arc_deg, is_told):
    geometry = replace(GEOMETRY, angles=turn(49, arc_deg))
    result = reconstruct_scan(Projector(geometry)(truth()), geometry=geometry, method="fbp", progress=False)
    assert any("turns, which are merged" in line for line in result.findings) == is_told


def test_each_turn_gives_its_own_image_and_views_picks_by_hand():
    sinogram = torch.cat([noisy(), noisy(discs=LATER)])
    settings = {"geometry": KEYS | {"arc_deg": 720}, "method": "tv", "progress": False}
    series = reconstruct_scan(sinogram, **settings)
    assert (series.image.shape, series.warnings) == ((2, 1, 64, 64), [])
    for image, own, other in zip(series.image[:, 0], (DISCS, LATER), (LATER, DISCS), strict=True):
        assert distance(image, truth(discs=own)) < 0.7 * distance(image, truth(discs=other))
    assert distance(reconstruct_scan(sinogram, views="48:", **settings).image, series.image[1]) < 1e-3
    assert reconstruct_scan(sinogram, views=":", **settings).image.shape == (1, 64, 64)


def test_all_times_use_the_first_ones_axis_unless_they_contradict_it():
    times = torch.stack([seen(truth(), 3.0), seen(truth(discs=LATER), 3.05), seen(truth(), -2.0)])[:, None]
    with pytest.warns(ScanWarning, match="time 2 does not fit"):
        result = reconstruct_scan(times, geometry=KEYS, method="fbp", progress=False)
    first, second, third = (each.geometry.detector_offset for each in result.times)
    assert first == second
    assert (first, third) == pytest.approx((3.0, -2.0), abs=0.1)


def test_the_command_writes_a_file_for_each_time_and_keeps_those_that_are_there(wtv):
    times = torch.stack([torch.stack([noisy(discs=discs)] * 2) for discs in (DISCS, LATER)]).float().numpy()
    np.save("a.npy", times.transpose(2, 0, 1, 3))
    tifffile.imwrite("a.tif", times, imagej=True, metadata={"axes": "TZYX"})
    Path("g.yaml").write_text("".join(f"{key}: {value}\n" for key, value in KEYS.items()))
    quick = "--geometry", "g.yaml", "--method", "fbp"
    assert wtv("reconstruct", "a.npy", *quick, "--axes", "views,times,slices,cells", "-o", "{time:02}.npy")[0] == 0
    command = "reconstruct", "a.tif", *quick, "-o", "out.npy"
    assert wtv(*command, "--save-config", "c.yaml")[0] == 0
    assert wtv(*command)[0] == 2
    Path("out_t001.npy").unlink()
    status, output, _ = wtv("reconstruct", "--config", "c.yaml", "-o", "out.npy")
    assert (status, "Kept out_t000.npy" in output) == (0, True)
    assert wtv("reconstruct", "a.tif", *quick, "--time", "1", "-o", "one.npy")[0] == 0
    assert np.array_equal(np.load("01.npy"), np.load("out_t001.npy"))
    assert distance(np.load("one.npy"), np.load("01.npy")) < 1e-5 < distance(np.load("00.npy"), np.load("01.npy"))
    assert_refused(wtv("reconstruct", "a.tif", *quick, "--time", "2", "-o", "no.npy"), "2 times")
    assert "--time 0" in wtv("inspect", "a.tif", "--geometry", "g.yaml")[1]
    with pytest.raises(InputError, match="holds 2 times"):
        open_scan("a.tif", KEYS)
