"""Results as the viewers' own readers see them: ITK, on which 3D Slicer and ITK-SNAP are built, and ImageJ."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import SimpleITK
from wtv_torch import reconstruct_scan
from wtv_torch.io.writers import tiff

BEADS = np.array([[0.0, 0, 0], [5, 0, 0], [0, 3.5, 0], [0, 0, 4]]) - [1, 2, 1.5]
"""In mm. Seen from behind the detector, X is to the right, Y towards the source, and Z up."""
CELL, SOURCE, IMAGEJ = 0.5, 40.0, Path("/usr/share/java/ij.jar")


def write_beads(output):
    """A cone's pictures, top row first, of beads of rising density on a table that turns anticlockwise from above."""
    turns = np.linspace(0, 2 * np.pi, 60, endpoint=False)[:, None, None]
    right, up = (np.arange(40) - 19.5) * CELL, (15.5 - np.arange(32))[:, None] * CELL
    pictures = 0
    for density, (x, y, z) in enumerate(BEADS, 1):
        across, ahead = x * np.cos(turns) - y * np.sin(turns), x * np.sin(turns) + y * np.cos(turns)
        shrink = (SOURCE - ahead) / SOURCE
        pictures = pictures + 0.2 * density * np.exp(-((right * shrink - across) ** 2 + (up * shrink - z) ** 2))
    geometry = {"beam": "cone", "arc_deg": 360, "detector_spacing": CELL, "unit": "mm"}
    geometry |= {"source_distance": SOURCE, "detector_distance": 0}
    settings = {"axes": "views,slices,cells", "line_integrals": True, "method": "fbp", "no_corrections": True}
    reconstruct_scan(pictures, geometry=geometry, output=output, progress=False, **settings)


def test_itk_finds_the_object_upright_unmirrored_and_at_its_size(tmp_path):
    write_beads(tmp_path / "beads.nii.gz")
    image = SimpleITK.ReadImage(tmp_path / "beads.nii.gz")
    peaks = SimpleITK.LabelIntensityStatisticsImageFilter()
    peaks.Execute(SimpleITK.ConnectedComponent(image > 0.04), image)
    found = np.array([peaks.GetCenterOfGravity(label) for label in sorted(peaks.GetLabels(), key=peaks.GetSum)])
    turn = np.linalg.lstsq(BEADS, found, rcond=None)[0]
    np.testing.assert_allclose(turn @ turn.T, np.eye(3), atol=0.04)
    assert np.linalg.det(turn) > 0.9
    np.testing.assert_allclose(found[:, 2], BEADS[:, 2], atol=0.1)


@pytest.mark.skipif(not (IMAGEJ.exists() and shutil.which("javac")), reason="needs Debian's libij-java, and a JDK")
@pytest.mark.parametrize("largest", [tiff.CLASSIC_BYTES, 0], ids=["small", "past 4 GiB"])
def test_imagej_reads_the_values_and_the_scale(tmp_path, monkeypatch, largest):
    monkeypatch.setattr(tiff, "CLASSIC_BYTES", largest)
    for name in "beads.tif", "beads.npy":
        write_beads(tmp_path / name)
    volume = np.load(tmp_path / "beads.npy")
    depth, row, column = np.unravel_index(volume.argmax(), volume.shape)
    (tmp_path / "Look.java").write_text(
        f"""class Look {{ public static void main(String[] words) {{
            var image = ij.IJ.openImage("beads.tif");
            var scale = image.getCalibration();
            System.out.println(scale.pixelWidth + " " + scale.pixelHeight + " " + scale.pixelDepth + " "
                + image.getNSlices() + " " + image.getStack().getVoxel({column}, {row}, {depth}));
        }} }}"""
    )
    words = ["java", "-Djava.awt.headless=true", "-cp", IMAGEJ, "Look.java"]
    said = subprocess.run(words, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert [float(word) for word in said.split()] == pytest.approx([*[1000 * CELL] * 3, len(volume), volume.max()])
