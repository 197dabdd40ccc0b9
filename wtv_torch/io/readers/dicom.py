"""DICOM slices and series."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.io.readers.pictures import ImageSource

# pydicom is slow to import, and every command passes through this file.
if TYPE_CHECKING:
    from pydicom import Dataset

AIR = -1000.0
WATER_LEVEL = 0.5
"""The image value of 0 HU. Air is 0, so values are in proportion to attenuation and most lie under 1."""


@dataclass(frozen=True)
class _Header:
    path: Path
    patient: str
    series: str
    position: tuple[float, float]
    shape: tuple[int, int]
    frames: int


def is_dicom(path: Path) -> bool:
    if path.name.upper() == "DICOMDIR":
        return False
    if path.suffix.lower() in (".dcm", ".dicom", ".ima"):
        return True
    with reading(path, "file"), path.open("rb") as file:
        start = file.read(132)
    # Old files have no preamble, and open with a tag of group 2 or 8.
    return start[128:] == b"DICM" or (start[:2] in (b"\x02\x00", b"\x08\x00") and not path.suffix[1:].isalpha())


def dicom_sources(paths: list[Path]) -> list[ImageSource]:
    """The images in these files: series by series as they first appear, each in anatomical order."""
    headers = [header for header in map(_header, paths) if header]
    series = {name: rank for rank, name in enumerate(dict.fromkeys(header.series for header in headers))}
    headers.sort(key=lambda header: (series[header.series], header.position))
    return [
        ImageSource(header.path, header.shape, partial(_attenuation, header.path, frame), header.patient)
        for header in headers
        for frame in range(header.frames)
    ]


def read_hounsfield(path: Path, frame: int = 0) -> np.ndarray:
    """One slice in HU, with padding turned into air."""
    from pydicom.pixels import pixel_array

    with _opened(path, pixels=True) as dataset:
        stored = pixel_array(dataset, index=frame)
        if stored.ndim != 2:
            raise InputError("it is a colour image, not a CT slice")
        scaling = _frame_group(dataset, frame, "PixelValueTransformationSequence")
        slope, intercept = float(scaling.get("RescaleSlope") or 1), float(scaling.get("RescaleIntercept") or 0)
        hounsfield = stored * slope + intercept
        ends = [dataset.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
        # Archives often give the padding as unsigned on signed pixels; the cast reads its bits as the pixels' are.
        padding = [
            np.array(int.from_bytes(end, "little") if isinstance(end, bytes) else int(end)).astype(stored.dtype)
            for end in ends
            if end is not None
        ]
        if padding:
            hounsfield[(stored >= min(padding)) & (stored <= max(padding))] = AIR
        return hounsfield


def _attenuation(path: Path, frame: int) -> np.ndarray:
    return from_hounsfield(read_hounsfield(path, frame))


def from_hounsfield(values: np.ndarray) -> np.ndarray:
    return WATER_LEVEL * np.maximum(1 - values / AIR, 0)


def _header(path: Path) -> _Header | None:
    with _opened(path, pixels=False) as dataset:
        if "Rows" not in dataset:
            if "SOPClassUID" not in dataset or "Image" in dataset.SOPClassUID.name:
                raise ValueError("its header describes no image")
            return None
        # A scout is a radiograph that was taken to plan the scan.
        if "LOCALIZER" in str(dataset.get("ImageType", "")).upper():
            return None
        shape = int(dataset.Rows), int(dataset.Columns)
        frames = int(dataset.get("NumberOfFrames") or 1)
        limits.check_limit("the image's side", max(shape), limits.MAX_IMAGE_SIDE)
        limits.check_limit("the number of frames", frames, limits.MAX_SLICES)
        height = 0.0
        if dataset.get("ImagePositionPatient"):
            axes = np.reshape(np.array(dataset.get("ImageOrientationPatient") or [1, 0, 0, 0, 1, 0], float), (2, 3))
            height = float(np.cross(*axes) @ np.array(dataset.ImagePositionPatient, float))
        elif dataset.get("SliceLocation") is not None:
            height = float(dataset.SliceLocation)
        series = str(dataset.get("SeriesInstanceUID") or path.parent)
        # Only a digest is kept, to tell patients apart, and it never leaves memory.
        patient = hashlib.sha256(str(dataset.get("PatientID") or series).encode()).hexdigest()
        return _Header(path, patient, series, (height, float(dataset.get("InstanceNumber") or 0)), shape, frames)


def _frame_group(dataset: "Dataset", frame: int, name: str) -> "Dataset":
    """Where a multi-frame file keeps a frame's attributes; other files keep them at the top."""
    for groups, index in ("PerFrameFunctionalGroupsSequence", frame), ("SharedFunctionalGroupsSequence", 0):
        if dataset.get(groups) and name in dataset[groups][index]:
            return dataset[groups][index][name][0]
    return dataset


@contextmanager
def _opened(path: Path, *, pixels: bool) -> Iterator["Dataset"]:
    import pydicom.uid

    # pydicom's warnings quote header values, which may identify a patient.
    with reading(path, "DICOM image"), warnings.catch_warnings(), pydicom.config.disable_value_validation():
        warnings.simplefilter("ignore")
        dataset = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
        if "TransferSyntaxUID" not in dataset.file_meta:
            implicit = dataset.original_encoding[0]
            syntax = pydicom.uid.ImplicitVRLittleEndian if implicit else pydicom.uid.ExplicitVRLittleEndian
            dataset.file_meta.TransferSyntaxUID = syntax
        yield dataset
