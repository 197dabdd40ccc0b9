"""Images from files and folders of any supported format."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import interpolate

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError, ScanWarning
from wtv_torch.core.files import PathLike, files_in, reading
from wtv_torch.io.readers import dicom, pictures, tiff
from wtv_torch.io.readers.pictures import ImageSource
from wtv_torch.io.readers.table import choose_array, open_arrays
from wtv_torch.io.stack import Stack

ENDINGS = (*pictures.ENDINGS, *tiff.ENDINGS, ".npy")


def open_images(path: PathLike, shape: tuple[int, int] | None = None) -> Stack:
    """The images in a file or under a folder, resized to `shape` if that is given.

    Unsigned 8- and 16-bit pictures are divided by their type's maximum, DICOM has air at 0 and water at 0.5, and
    all other values are kept.
    """
    return stack_images(find_images(path), shape)


def find_images(path: PathLike) -> list[ImageSource]:
    path = Path(path)
    with reading(path, "set of images"):
        sources: list[ImageSource] = []
        dicom_files = []
        for file in files_in(path) if path.is_dir() else [path]:
            if file.suffix.lower() in ENDINGS or (file == path and path.suffix.lower() == ".npz"):
                sources += _sources_in(file)
            elif (file.stat().st_size or file.suffix.lower() == ".dcm") and dicom.is_dicom(file):
                dicom_files.append(file)
        sources += dicom.dicom_sources(dicom_files)
        if not sources:
            raise InputError("no images found; wtv reads PNG, TIFF, .npy and DICOM")
        return sources


def find_objects(path: PathLike) -> list[ImageSource]:
    """`find_images`, for images that are to be projected. Attenuation is never negative, and HU are converted."""
    sources = find_images(path)
    plain = [source for source in sources if source.patient is None]
    samples = [np.asarray(source.read(), np.float32) for source in plain[:: max(1, len(plain) // 8)]]
    if any((image < dicom.AIR / 2).mean() > 0.01 for image in samples):
        message = f"{path}: the images look like Hounsfield units, so air (-1000) becomes 0 and water (0) becomes 0.5"
        warnings.warn(message, ScanWarning, stacklevel=2)
        return [source if source.patient else replace(source, read=partial(_converted, source)) for source in sources]
    if any(-image[image < 0].sum() > 0.1 * image[image > 0].sum() for image in samples):
        message = f"{path}: the images are partly negative, which no reconstruction is; shift them so that air is 0"
        warnings.warn(message, ScanWarning, stacklevel=2)
    return sources


def _converted(source: ImageSource) -> np.ndarray:
    return dicom.from_hounsfield(source.read())


def stack_images(sources: list[ImageSource], shape: tuple[int, int] | None = None) -> Stack:
    if shape is None:
        shape = sources[0].shape
        if odd := next((source for source in sources if source.shape != shape), None):
            raise InputError(f"{odd.path}: its shape is {odd.shape}, but {sources[0].path.name} is {shape}; use --size")
    return Stack.of_slices(shape, [partial(_load, source, shape) for source in sources])


def resized_volume(sources: list[ImageSource], shape: tuple[int, int]) -> np.ndarray:
    """The images as the slices of a volume of cubic voxels, which stay cubes as each is fitted into `shape`."""
    factor = max(side / wanted for side, wanted in zip(stack_images(sources).shape[1:], shape, strict=True))
    volume, count = torch.from_numpy(stack_images(sources, shape)[:]), max(1, round(len(sources) / factor))
    if count != len(volume):
        flat = volume.flatten(1)[None, None]
        volume = interpolate(flat, (count, flat.shape[-1]), mode="bilinear", antialias=True).view(count, *shape)
    return volume.numpy()


def resize(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Fit an image into `shape`, padding it with air to keep its proportions. Whole factors average areas."""
    if image.shape == shape:
        return image
    factor = max(image.shape[0] / shape[0], image.shape[1] / shape[1])
    rows, columns = (max(1, round(side / factor)) for side in image.shape)
    tensor = torch.from_numpy(image)[None, None]
    if image.shape[0] % rows == 0 and image.shape[1] % columns == 0:
        tensor = torch.nn.functional.adaptive_avg_pool2d(tensor, (rows, columns))
    else:
        import kornia  # Slow to import, and seldom needed.

        tensor = kornia.geometry.resize(tensor, (rows, columns), align_corners=False, antialias=True)
    spare = shape[0] - rows, shape[1] - columns
    return np.pad(tensor[0, 0].numpy(), [(extra // 2, extra - extra // 2) for extra in spare])


def _load(source: ImageSource, shape: tuple[int, int]) -> np.ndarray:
    image = np.array(source.read(), dtype=np.float32)
    if not np.isfinite(image).all():
        raise InputError(f"{source.path}: it holds NaN or infinite values; replace them")
    return resize(image, shape)


def _sources_in(path: Path) -> list[ImageSource]:
    if path.suffix.lower() in pictures.ENDINGS:
        return [pictures.picture_source(path)]
    is_tiff = path.suffix.lower() in tiff.ENDINGS
    with reading(path, "set of images"):
        stack = choose_array(open_arrays(path)).stack()
        limits.check_limit("the image's side", max(stack.shape[1:]), limits.MAX_IMAGE_SIDE)

    def read(index: int) -> np.ndarray:
        values = stack.read(index, index + 1)[0]
        return pictures.unit_range(values) if is_tiff else values

    return [ImageSource(path, stack.shape[1:], partial(read, index)) for index in range(len(stack))]
