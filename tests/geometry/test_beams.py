"""Parallel beams and curved detectors, against formulas and other libraries."""

import json
from dataclasses import replace

import numpy as np
import pytest
import skimage.transform
import svmbir
import torch

from tests import scanner
from tests.helpers import BEAMS, astra, disc_image, disc_sinogram, distance, pixel_centres, turn, with_beam
from wtv_torch import FanBeamGeometry, InputError, ParallelBeamGeometry, Projector, fbp, from_astra, simulate, to_astra
from wtv_torch.io import open_scan, write_scan

WIDE = FanBeamGeometry((128, 128), turn(24), 300, 0.9, 120.0, 80.0, detector_offset=3.1)
NEW = BEAMS[1:]


def blobs(geometry):
    """Smooth, and like none of its mirror images or turns."""
    x, y = (axis / geometry.pixel_size for axis in pixel_centres(geometry))
    spots = (22, 9, 8), (-15, 20, 5), (-4, -25, 11)
    return torch.tensor(
        sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / size**2) for a, b, size in spots), dtype=torch.float32
    )


@pytest.mark.parametrize("beam", NEW)
def test_chords_and_the_adjoint(beam):
    geometry = with_beam(WIDE, beam)
    projector, image = Projector(geometry), disc_image(geometry, (11, -7), 45)
    assert distance(projector(image), disc_sinogram(geometry, (11, -7), 45)) < 0.01
    sinogram = torch.rand(geometry.sinogram_shape)
    forward, back = (projector(image).double() * sinogram).sum(), (image.double() * projector.adjoint(sinogram)).sum()
    assert float(forward / back) == pytest.approx(1, abs=1e-5)


def test_a_parallel_beam_is_a_distant_source():
    parallel = with_beam(WIDE, "parallel")
    far = FanBeamGeometry(**parallel.as_dict(), source_distance=1e8, detector_distance=0)
    assert distance(Projector(parallel)(blobs(WIDE)), Projector(far)(blobs(WIDE))) < 1e-5


def test_scikit_image_agrees():
    geometry = ParallelBeamGeometry((129, 129), turn(20, 180), 129)
    expected = skimage.transform.radon(blobs(geometry).numpy(), np.rad2deg(geometry.angles), circle=False).T
    assert distance(Projector(replace(geometry, detector_count=expected.shape[1]))(blobs(geometry)), expected) < 0.01


def test_svmbir_agrees_on_a_curved_detector(tmp_path):
    geometry = replace(WIDE, detector="curved", detector_offset=0.0)
    # svmbir's angle 0 is wtv's 90 degrees, and it turns the other way.
    angles = np.pi / 2 - np.array(geometry.angles)
    expected = svmbir.project(
        blobs(geometry).numpy()[None],
        angles,
        geometry.detector_count,
        geometry="fan-curved",
        dist_source_detector=200.0,
        magnification=geometry.magnification,
        delta_channel=geometry.detector_spacing,
        delta_pixel=1.0,
        roi_radius=91.0,
        svmbir_lib_path=str(tmp_path),
        num_threads=1,
        verbose=0,
    )[:, 0]
    assert distance(Projector(geometry)(blobs(geometry)), expected) < 0.01
    assert distance(Projector(replace(geometry, detector="flat"))(blobs(geometry)), expected) > 0.03


@pytest.mark.parametrize("offset", [0.0, 3.1])
@pytest.mark.parametrize("beam", ["flat", "parallel"])
def test_astra_agrees_and_its_geometries_come_back(beam, offset):
    geometry = with_beam(replace(WIDE, image_shape=(100, 120), pixel_size=0.7, detector_offset=offset), beam)
    scanner_there, grid = to_astra(geometry)
    projector = astra.create_projector("line_fanflat" if beam == "flat" else "linear", scanner_there, grid)
    assert distance(Projector(geometry)(blobs(geometry)), astra.OpTomo(projector).FP(blobs(geometry).numpy())) < 0.01
    back = from_astra(scanner_there, grid)
    handed_back = {"options" if key == "option" else key: value for key, value in grid.items()}
    assert from_astra(scanner_there, handed_back) == back
    assert type(back) is type(geometry)
    for name, value in geometry.as_dict().items():
        assert getattr(back, name) == pytest.approx(value, abs=1e-5)


def test_what_astra_and_wtv_do_not_share_is_refused_and_a_crooked_orbit_is_kept():
    scanner_there, grid = to_astra(WIDE)
    with pytest.raises(InputError, match="curved"):
        to_astra(with_beam(WIDE, "curved"))
    with pytest.raises(InputError, match="square pixels"):
        from_astra(scanner_there, astra.create_vol_geom(8, 8, 0, 8, 0, 4))
    scanner_there["Vectors"][3, :2] *= 1.1
    assert from_astra(scanner_there, grid).vectors == pytest.approx(scanner_there["Vectors"])


@pytest.mark.parametrize(
    "changes",
    [
        {"angles": turn(360)},
        {"angles": turn(260, -262, 20)},
        {"angles": turn(360), "detector_count": 180, "detector_offset": 55.3},
    ],
    ids=["full turn", "short scan", "half fan"],
)
@pytest.mark.parametrize("beam", NEW)
def test_fbp_gives_a_discs_level_in_its_place(beam, changes):
    geometry = with_beam(replace(WIDE, **changes), beam)
    x, y = pixel_centres(geometry)
    radius = torch.from_numpy(np.hypot(x - 22, y + 14))
    image = fbp(Projector(geometry), disc_sinogram(geometry, (22, -14), 30))
    assert (image[radius < 25] - 1).abs().max() < 0.01
    assert abs(image[(radius > 34) & (radius < 38)].mean()) < 0.01


def test_fbp_of_half_a_turn_of_parallel_rays_is_whole():
    geometry = with_beam(replace(WIDE, angles=turn(180, 180)), "parallel")
    assert distance(fbp(Projector(geometry), Projector(geometry)(blobs(geometry))), blobs(geometry)) < 0.02


@pytest.mark.parametrize("beam", NEW)
def test_a_faulty_scan_comes_out_right(beam):
    sinogram = scanner.noisy(with_beam(scanner.shifted(4.4), beam)) + 0.3
    sinogram[:, 40] += 0.2
    findings, error = scanner.outcome(sinogram, geometry=with_beam(scanner.GEOMETRY, beam))
    assert len(findings) == 3
    assert error < 0.05


@pytest.mark.parametrize("beam", NEW)
def test_simulation_training_and_files_keep_the_beam(beam, wtv, tmp_path):
    geometry = with_beam(FanBeamGeometry((16, 16), turn(6), 32, 1.0, 30.0, 10.0), beam)
    scan = simulate(
        geometry, disc_image(replace(geometry, image_shape=(32, 32), pixel_size=0.5), (1, 2), 5)[None], fair=True
    )
    assert distance(scan["sinogram"][0], disc_sinogram(geometry, (1, 2), 5)) < 0.05
    write_scan("scan.h5", geometry, [scan])
    assert open_scan("scan.h5").geometry == geometry
    (tmp_path / "g.json").write_text(json.dumps(geometry.as_dict() | {"beam": geometry.beam}))
    flags = "--data.geometry=g.json", "--model.channels=[2]", "--data.steps_per_epoch=1", "--data.validation_images=2"
    assert wtv("fit", *flags, "--trainer.max_epochs=1", "--export.tuning_batches=0")[0] == 0
    assert wtv("reconstruct", "scan.h5", "--model", "runs/model/model.safetensors", "-o", "out.h5")[0] == 0


def test_an_angle_given_as_a_spacing_is_refused():
    with pytest.raises(InputError, match="length along the arc"):
        replace(WIDE, detector="curved", detector_spacing=3.0)
