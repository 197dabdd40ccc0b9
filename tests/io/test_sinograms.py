import contextlib
import itertools

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import small_scan
from wtv_torch import InputError
from wtv_torch.io import open_scan, write_scan

PROJECTOR, _, SINOGRAM = small_scan(5, size=12, views=11, noise=0)
GEOMETRY, VALUES = PROJECTOR.geometry, SINOGRAM.numpy() / 4
FLAT, DARK = np.linspace(900, 1100, 5 * 24).reshape(5, 1, 24), np.linspace(40, 60, 5 * 24).reshape(5, 1, 24)
COUNTS = DARK + (FLAT - DARK) * np.exp(-VALUES)
NO_ANGLES = (
    "image_shape: 12\ndetector_count: 24\ndetector_spacing: 1\nsource_distance: 84.375\ndetector_distance: 23.4375"
)


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        file.update(arrays)


def write_mat73(path, arrays):
    write_hdf5(path, {name: np.atleast_2d(array).T for name, array in arrays.items()}, userblock_size=512)


def write_folder(path, values):
    path.mkdir()
    for index, page in enumerate(values):
        tifffile.imwrite(path / f"s{index * 4}.TIF", page, photometric="minisblack")
    (path / "._s0.TIF").write_bytes(b"stray")


def write_pages(path, values):
    for page in values:
        tifffile.imwrite(path, page, append=True, photometric="minisblack")


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, values: np.save(path, np.asfortranarray(values.astype(">f8"))),
    "a.npz": lambda path, values: np.savez_compressed(path, sino=values, angles=np.arange(11)),
    "a.H5": lambda path, values: write_hdf5(path, {"entry/data": values, "entry/note": "text"}),
    "a.mat": lambda path, values: scipy.io.savemat(path, {"sino": values, "views": 11, "angles": np.arange(11)}),
    "struct.mat": lambda path, values: scipy.io.savemat(path, {"scan": {"sino": values, "name": "x"}}),
    "v73.mat": lambda path, values: write_mat73(path, {"sino": values, "angles": np.arange(11)}),
    "a.tif": lambda path, values: tifffile.imwrite(path, values, photometric="minisblack"),
    "zlib.tif": lambda path, values: tifffile.imwrite(path, values, photometric="minisblack", compression="zlib"),
    "pages.tif": write_pages,
    "folder": write_folder,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0)])
def test_every_format_and_order_of_axes_gives_the_same_scan(tmp_path, name, order):
    WRITERS[name](tmp_path / name, VALUES.transpose(order))
    axes = ",".join(np.array(["slices", "views", "cells"])[list(order)])
    # A folder's files may be sinograms or projections.
    is_told = order == (0, 1, 2) or (name, order) == ("folder", (1, 0, 2))
    if not is_told:
        with pytest.raises(InputError, match=f"swapped: pass --axes {axes}"):
            open_scan(tmp_path / name, GEOMETRY)
    scan = open_scan(tmp_path / name, GEOMETRY, axes=None if is_told else axes)
    np.testing.assert_array_equal(scan.sinogram[:], VALUES)
    np.testing.assert_array_equal(scan.every(3).sinogram[1:3], VALUES[1:3, ::3])


@pytest.mark.parametrize("name", ["a.npy", "a.mat", "v73.mat", "a.tif"])
def test_one_transposed_sinogram(tmp_path, name):
    WRITERS[name](tmp_path / name, VALUES[0].T)
    with pytest.raises(InputError, match="--axes cells,views"):
        open_scan(tmp_path / name, GEOMETRY)
    np.testing.assert_array_equal(open_scan(tmp_path / name, GEOMETRY, axes="cells,views").sinogram[:], VALUES[:1])


def test_three_slices_stored_as_colour_planes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VALUES[:3], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(open_scan(tmp_path / "a.tif", GEOMETRY).sinogram[:], VALUES[:3])


def test_two_candidates_need_a_name(tmp_path):
    np.savez(tmp_path / "a.npz", first=2 * VALUES, second=VALUES)
    with pytest.raises(InputError, match=r"'first'.*'second'.*--dataset"):
        open_scan(tmp_path / "a.npz", GEOMETRY)
    with pytest.raises(InputError, match="did you mean 'second'"):
        open_scan(tmp_path / "a.npz", GEOMETRY, dataset="secnd")
    np.testing.assert_array_equal(open_scan(tmp_path / "a.npz", GEOMETRY, dataset="second").sinogram[:], VALUES)


@pytest.mark.parametrize("form", ["frames", "one frame", "in the file"])
def test_raw_counts_need_their_flat_field(tmp_path, form):
    fields = {"flat": FLAT, "dark": DARK}
    fields = {
        name: field + np.array([[-3], [3]]) if form == "frames" else field[:, 0] for name, field in fields.items()
    }
    np.savez(tmp_path / "a.npz", counts=COUNTS, **(fields if form == "in the file" else {}))
    for name, field in fields.items():
        np.save(tmp_path / f"{name}.npy", field)
    with pytest.raises(InputError, match=r"raw counts.*--flat"):
        open_scan(tmp_path / "a.npz", GEOMETRY, dataset="counts")
    given = {name: name if form == "in the file" else tmp_path / f"{name}.npy" for name in fields}
    np.testing.assert_allclose(open_scan(tmp_path / "a.npz", GEOMETRY, **given).sinogram[2:], VALUES[2:], atol=1e-5)
    assert open_scan(tmp_path / "a.npz", GEOMETRY, dataset="counts", line_integrals=True).sinogram[:].max() > 900


def test_transmission_with_a_number_for_the_flat_field(tmp_path):
    np.save(tmp_path / "a.npy", np.exp(-VALUES))
    with pytest.raises(InputError, match="1 for transmission"):
        open_scan(tmp_path / "a.npy", GEOMETRY)
    np.testing.assert_allclose(open_scan(tmp_path / "a.npy", GEOMETRY, flat="1").sinogram[:], VALUES, atol=1e-5)


@pytest.mark.parametrize("unit", ["deg", "rad"])
def test_data_exchange_brings_its_fields_and_angles(tmp_path, unit):
    arrays = {"data": COUNTS, "data_white": FLAT, "data_dark": DARK}
    theta = np.array(GEOMETRY.angles) * (180 / np.pi if unit == "deg" else 1)
    write_hdf5(
        tmp_path / "a.h5",
        {f"exchange/{k}": v.transpose(1, 0, 2) for k, v in arrays.items()} | {"exchange/theta": theta},
    )
    (tmp_path / "g.yaml").write_text(NO_ANGLES)
    if unit == "rad":
        with pytest.raises(InputError, match=r"a\.h5: .*look like radians.*--angle-unit"):
            open_scan(tmp_path / "a.h5", tmp_path / "g.yaml")
    scan = open_scan(tmp_path / "a.h5", tmp_path / "g.yaml", angle_unit="rad" if unit == "rad" else None)
    np.testing.assert_allclose(scan.geometry.angles, GEOMETRY.angles)
    np.testing.assert_allclose(scan.sinogram[:], VALUES, atol=1e-5)


@pytest.mark.parametrize("version", [5, 7.3])
def test_htc_files_bring_their_geometry(tmp_path, version):
    parameters = {"angles": np.arange(11) * 30, "distanceSourceOrigin": 400.0, "distanceSourceDetector": 550.0}
    parameters |= {"pixelSizePost": 0.2, "effectivePixelSizePost": 0.15}
    if version == 5:
        scipy.io.savemat(tmp_path / "a.mat", {"CtDataLimited": {"sinogram": VALUES[0], "parameters": parameters}})
    else:
        flat = {f"CtDataFull/parameters/{name}": value for name, value in parameters.items()}
        write_mat73(tmp_path / "a.mat", flat | {"CtDataFull/sinogram": VALUES[0]})
    scan = open_scan(tmp_path / "a.mat")
    g = scan.geometry
    assert (g.source_distance, g.detector_distance, g.detector_spacing, g.pixel_size) == (400, 150, 0.2, 0.15)
    assert g.angles[3] == pytest.approx(np.pi / 2)
    np.testing.assert_array_equal(scan.sinogram[:], VALUES[:1])


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "a.npy", np.full((11, 24), Trap()))
    np.savez(tmp_path / "a.npz", np.full((11, 24), Trap()))
    for name in "a.npy", "a.npz":
        with pytest.raises(InputError, match="object"):
            open_scan(tmp_path / name, GEOMETRY).read()
    assert not (tmp_path / "sprung").exists()


def test_an_enormous_dataset_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**10, 11, 24), "f4", chunks=(1, 11, 24))
    with pytest.raises(InputError, match="over the limit"):
        open_scan(tmp_path / "a.h5", GEOMETRY)


def test_a_flipped_bit_in_our_own_file_is_noticed(tmp_path):
    write_scan(tmp_path / "a.h5", GEOMETRY, [{"sinogram": torch.from_numpy(VALUES)}])
    raw = bytearray((tmp_path / "a.h5").read_bytes())
    raw[raw.index(VALUES[2].tobytes()) + 500] ^= 1
    (tmp_path / "a.h5").write_bytes(raw)
    with pytest.raises(InputError, match="damaged"):
        open_scan(tmp_path / "a.h5").read()


@settings(max_examples=120, deadline=None, derandomize=True)
@given(name=st.sampled_from([name for name in WRITERS if name != "folder"]), kept=st.floats(0, 0.99))
def test_a_cut_file_is_refused_or_gives_only_true_values(tmp_path_factory, name, kept):
    path = tmp_path_factory.mktemp("cut") / name
    WRITERS[name](path, VALUES)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with contextlib.suppress(InputError):
        np.testing.assert_array_equal(open_scan(path, GEOMETRY).sinogram[:], VALUES)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    name=st.sampled_from(list(WRITERS)),
    order=st.sampled_from(list(itertools.permutations(range(3)))),
    dtype=st.sampled_from(["f4", "f8", "i2", "u2", "i4"]),
    first=st.integers(0, 4),
)
def test_any_stored_form_reads_back(tmp_path_factory, name, order, dtype, first):
    path, values = tmp_path_factory.mktemp("form") / name, (1000 * VALUES).astype(dtype)
    WRITERS[name](path, values.transpose(order))
    scan = open_scan(path, GEOMETRY, axes=",".join(["slices", "views", "cells"][axis] for axis in order))
    np.testing.assert_array_equal(scan.sinogram[first : first + 2], values[first : first + 2].astype("f4"))


@pytest.mark.parametrize("turned", [["data"], ["data_white"], ["data", "data_white", "data_dark"]])
def test_data_exchange_behind_a_link_with_axes_of_its_own_for_each_array(tmp_path, turned):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        for name, values in {"data": COUNTS, "data_white": FLAT, "data_dark": DARK}.items():
            file[f"scan/{name}"] = values if name in turned else values.transpose(1, 0, 2)
            if name in turned:
                file[f"scan/{name}"].attrs["axes"] = f"y:{name.replace('data', 'theta')}:x"
        file["scan/loop"] = h5py.SoftLink("/scan")
    write_hdf5(
        tmp_path / "a.h5", {"exchange": h5py.ExternalLink("raw.h5", "scan"), "lost": h5py.ExternalLink("no.h5", "x")}
    )
    np.testing.assert_allclose(open_scan(tmp_path / "a.h5", GEOMETRY).sinogram[:], VALUES, atol=1e-5)
