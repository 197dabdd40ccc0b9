"""`wtv simulate`."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from tqdm import tqdm

from lightning_modules.cli.options import check_output
from wtv_torch import FanBeamGeometry, InputError, Projector, add_noise, add_photon_noise
from wtv_torch.core.devices import choose_device, fitting_batch_size
from wtv_torch.io.geometry_file import read_geometry
from wtv_torch.io.images import open_images
from wtv_torch.io.scan import write_scan


def run(options: Namespace) -> None:
    if options.output.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"{options.output}: a scan is an HDF5 file; end its name in .h5")
    check_output(options.output, options.images)
    geometry, device = _geometry(options), choose_device(options.device)
    step = fitting_batch_size(geometry, device)
    images = open_images(options.images, geometry.image_shape)
    projector, generator = Projector(geometry), torch.Generator().manual_seed(options.seed)
    noise = options.noise if options.noise is not None else 0.0 if options.photons else 0.01

    def slices() -> Iterator[dict[str, Tensor]]:
        for first in tqdm(range(0, len(images), step), unit="batch", leave=False, delay=1):
            batch = torch.from_numpy(images[first : first + step]).to(device)
            # Noise is drawn slice by slice, so that the seed alone decides it.
            for image, sinogram in zip(batch.split(1), projector(batch).split(1), strict=True):
                arrays = {"reference": image}
                if options.photons:
                    sinogram, arrays["ray_weights"] = add_photon_noise(
                        sinogram, options.photons, options.attenuation, generator
                    )
                yield arrays | {"sinogram": add_noise(sinogram, noise, generator)}

    write_scan(options.output, geometry, slices(), noise=noise, photons=options.photons or 0.0, seed=options.seed)
    print(
        f"Wrote {options.output}: {len(images)} sinograms of {geometry.views} views x {geometry.detector_count} cells"
    )


def _geometry(options: Namespace) -> FanBeamGeometry:
    if options.geometry is None:
        return FanBeamGeometry.standard(options.size or 256, options.views or 45)
    geometry = read_geometry(options.geometry)
    if options.views not in (None, geometry.views):
        raise InputError(f"{options.geometry}: it gives {geometry.views} views; leave out --views, or edit the file")
    return replace(geometry, image_shape=(options.size, options.size)) if options.size else geometry
