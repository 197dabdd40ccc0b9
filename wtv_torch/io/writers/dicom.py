"""One slice of a DICOM series."""

from pathlib import Path

import numpy as np

from wtv_torch.io.voxel import MILLIMETRES
from wtv_torch.io.writers.images import Images

UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID"),
    *("AccessionNumber", "ReferringPhysicianName", "PositionReferenceIndicator", "KVP", "AcquisitionNumber"),
)
"""The standard asks for these, and lets them be empty."""


def write_dicom(path: Path, images: Images) -> None:
    """It lies as the NIfTI file does. Each slice's slope turns its 16 bits into attenuation, and not into HU."""
    from pydicom import Dataset, uid  # Slow to import.

    (image,), (number,), voxel, file = images, images.numbers, images.voxel, Dataset()
    width, depth = (
        MILLIMETRES[voxel.unit or "mm"] * length for length in (voxel.width, voxel.depth / images.numbers.step)
    )
    # Under a whole number as the slope, ITK would read all of the series as integers.
    slope = f"{float(np.abs(image).max()) / 32000.5 or 1e-9:.8e}"
    for name in "StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID":
        setattr(file, name, uid.generate_uid(entropy_srcs=[images.identity, name]))
    file.SOPClassUID = uid.CTImageStorage
    file.SOPInstanceUID = uid.generate_uid(entropy_srcs=[images.identity, str(number)])
    for name in UNKNOWN:
        setattr(file, name, "")
    file.Modality, file.Manufacturer, file.ImageType = "CT", "wtv", ["DERIVED", "SECONDARY", "AXIAL"]
    file.SeriesNumber, file.InstanceNumber = 1, number + 1
    file.SeriesDescription = f"wtv, attenuation per {voxel.unit or 'unit of length'}"
    top, left = images.corner
    file.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    file.ImagePositionPatient = [f"{each:.9g}" for each in (width * left, width * top, -depth * number)]
    file.PixelSpacing, file.SliceThickness = [f"{width:.9g}"] * 2, f"{depth:.9g}"
    file.RescaleSlope, file.RescaleIntercept, file.RescaleType = slope, 0, "US"
    white = max(float(np.quantile(image, 0.999)), float(slope))
    file.WindowCenter, file.WindowWidth, file.VOILUTFunction = f"{white / 2:.6g}", f"{white:.6g}", "LINEAR_EXACT"
    file.set_pixel_data(np.rint(image / float(slope)).astype("<i2"), "MONOCHROME2", 16, generate_instance_uid=False)
    file.save_as(path, enforce_file_format=True)
