import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.io.dicom_files import write_dicom
from wtv_torch import InputError
from wtv_torch.io import open_images
from wtv_torch.io.readers.dicom import read_hounsfield

DEEP = (np.arange(48).reshape(6, 8) * 1361 + 7).astype(np.uint16)


@pytest.mark.parametrize("padding", [("SS", -2000), ("US", 63536)])
@pytest.mark.parametrize("form", [{}, {"compress": True}])
def test_dicom_gives_exact_hounsfield_units_with_padding_as_air(tmp_path, padding, form):
    write_dicom(tmp_path / "a.dcm", [[-2000, 12], [512, 1012]], PixelPaddingValue=padding, **form)
    assert read_hounsfield(tmp_path / "a.dcm").tolist() == [[-1000, -1000], [0, 1000]]
    assert open_images(tmp_path / "a.dcm")[:].tolist() == [[[0, 0], [0.5, 1]]]


@pytest.mark.parametrize("preamble", [True, False])
def test_a_series_comes_in_anatomical_order_whatever_its_names(tmp_path, preamble):
    for name, height in ("IM1", 5), ("IM2", -10), ("IM3.DCM", 0):
        write_dicom(tmp_path / name, np.full((2, 2), 512 + 10 * height), height=height, preamble=preamble)
    assert open_images(tmp_path)[:][:, 0, 0].tolist() == pytest.approx([0.4, 0.5, 0.55])


def test_an_outlier_changes_no_other_pixel(tmp_path):
    stored = np.full((2, 4, 4), 512)
    stored[1, 0, 0] = 30000
    for index in range(2):
        write_dicom(tmp_path / f"{index}.dcm", stored[index], height=index)
    assert (open_images(tmp_path)[:] == 0.5).sum() == 31


def test_folders_come_in_natural_order_without_strays(tmp_path):
    for number, ending in (10, "png"), (2, "PNG"), (1, "png"):
        Image.fromarray(np.full((3, 3), number, np.uint8)).convert("RGBA").save(tmp_path / f"{number}.{ending}")
    for stray in "._1.png", ".DS_Store", "notes.txt", "Thumbs.db":
        (tmp_path / stray).write_bytes(b"not an image")
    assert (255 * open_images(tmp_path)[:][:, 0, 0]).tolist() == pytest.approx([1, 2, 10])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("grey.png", lambda path: Image.fromarray(DEEP).save(path)),
        ("colour.png", lambda path: path.write_bytes(imagecodecs.png_encode(np.dstack([DEEP] * 3)))),
        ("grey.TIF", lambda path: tifffile.imwrite(path, DEEP)),
        ("lzw.tiff", lambda path: tifffile.imwrite(path, DEEP, compression="lzw")),
        ("big-endian.tif", lambda path: tifffile.imwrite(path, DEEP, byteorder=">")),
        ("colour.tif", lambda path: tifffile.imwrite(path, np.dstack([DEEP] * 3), photometric="rgb")),
        ("float.npy", lambda path: np.save(path, np.asfortranarray(DEEP / 65535))),
    ],
)
def test_sixteen_bits_keep_their_depth(tmp_path, name, write):
    write(tmp_path / name)
    np.testing.assert_allclose(open_images(tmp_path / name)[:][0], DEEP / 65535, atol=1e-7)


def test_resizing_averages_areas_and_keeps_proportions(tmp_path):
    np.save(tmp_path / "a.npy", DEEP)
    found = open_images(tmp_path / "a.npy", (4, 4))[:][0]
    np.testing.assert_allclose(found[:3], DEEP.reshape(3, 2, 4, 2).mean((1, 3)))
    assert not found[3].any()
    np.save(tmp_path / "b.npy", np.ones((10, 10)))
    np.testing.assert_allclose(open_images(tmp_path / "b.npy", (7, 7))[:], 1, atol=1e-6)


@pytest.mark.parametrize("name", ["a.png", "a.dcm", "a.tif", "a.npy"])
def test_a_damaged_file_in_a_folder_is_named(tmp_path, name):
    values = np.random.default_rng(0).integers(0, 255, (40, 40)).astype(np.uint8)
    path = tmp_path / name
    writers = {".dcm": write_dicom, ".npy": np.save, ".tif": tifffile.imwrite}
    writers.get(path.suffix, lambda path, values: Image.fromarray(values).save(path))(path, values)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match=f"^{path}: damaged"):
        open_images(tmp_path)[:]


def test_a_scout_is_no_slice(tmp_path):
    write_dicom(tmp_path / "1.dcm", np.zeros((5, 3)), ImageType=("CS", ["ORIGINAL", "PRIMARY", "LOCALIZER"]))
    write_dicom(tmp_path / "2.dcm", np.full((2, 2), 512), ImageType=("CS", ["ORIGINAL", "PRIMARY", "AXIAL"]))
    assert open_images(tmp_path)[:].tolist() == [[[0.5, 0.5], [0.5, 0.5]]]
