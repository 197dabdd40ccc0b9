"""`wtv simulate`."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict, replace

import torch
from torch import Tensor
from tqdm import tqdm

from lightning_modules.cli.options import check_output, hardware
from lightning_modules.cli.parser import FAULTS
from wtv_torch import FanBeamGeometry, InputError
from wtv_torch.core.devices import choose_device, fitting_batch_size
from wtv_torch.geometry import Geometry
from wtv_torch.io.geometry_file import read_geometry
from wtv_torch.io.images import find_objects, stack_images
from wtv_torch.io.scan import write_scan
from wtv_torch.simulation.scanner import Faults, projector_for, simulate, source_shape


def run(options: Namespace) -> None:
    if options.output.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"{options.output}: a scan is an HDF5 file; end its name in .h5")
    check_output(options.output, options.images)
    geometry, device = _geometry(options), choose_device(options.device)
    fitting_batch_size(geometry, device)
    images = stack_images(find_objects(options.images), source_shape(geometry, fair=options.fair))
    faults = Faults(**{name: getattr(options, name) for name in FAULTS})
    generator = torch.Generator().manual_seed(options.seed)
    noise = options.noise if options.noise is not None else 0.0 if options.photons else 0.01
    settings = {"fair": options.fair, "photons": options.photons, "attenuation": options.attenuation}

    def slices() -> Iterator[dict[str, Tensor]]:
        # Slice by slice, so that the seed alone decides the noise.
        for index in tqdm(range(len(images)), unit="slice", leave=False, disable=None, delay=1):
            image = torch.from_numpy(images[index : index + 1]).to(device)
            yield simulate(geometry, image, noise, faults=faults, generator=generator, **settings)

    notes = {"noise": noise, "photons": options.photons or 0.0, "seed": options.seed, "fair": options.fair}
    write_scan(options.output, geometry, slices(), **notes | asdict(faults))
    print(
        f"Wrote {options.output}: {len(images)} sinograms of {geometry.views} views x {geometry.detector_count} cells"
    )
    print(f"On {hardware(projector_for(geometry), device)}")


def _geometry(options: Namespace) -> Geometry:
    if options.geometry is None:
        return FanBeamGeometry.standard(options.size or 256, options.views or 45)
    geometry = read_geometry(options.geometry)
    if options.views not in (None, geometry.views):
        raise InputError(f"{options.geometry}: it gives {geometry.views} views; leave out --views, or edit the file")
    return replace(geometry, image_shape=(options.size, options.size)) if options.size else geometry
