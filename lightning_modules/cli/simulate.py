"""`wtv simulate`."""

import math
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict, replace

import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm import tqdm

from lightning_modules.cli.parser import FAULTS
from wtv_torch import FanBeamGeometry, InputError
from wtv_torch.core.devices import choose_device, fitting_batch_size
from wtv_torch.core.memory import free_memory
from wtv_torch.core.outputs import check_output
from wtv_torch.geometry import Geometry, Panel
from wtv_torch.io.geometry_file import read_geometry
from wtv_torch.io.images import find_objects, resized_volume, stack_images
from wtv_torch.io.scan import write_scan
from wtv_torch.operators.projector import hardware
from wtv_torch.simulation.scanner import Faults, projector_for, simulate, source_shape


def run(options: Namespace) -> None:
    if options.output.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"{options.output}: a scan is an HDF5 file; end its name in .h5")
    check_output(options.output, [options.images, options.geometry], overwrite=options.overwrite)
    geometry, device = _geometry(options), choose_device(options.device)
    fitting_batch_size(geometry, device)
    sources, (*_, rows, columns) = find_objects(options.images), source_shape(geometry, fair=options.fair)
    faults = Faults(**{name: getattr(options, name) for name in FAULTS})
    generator = torch.Generator().manual_seed(options.seed)
    noise = options.noise if options.noise is not None else 0.0 if options.photons else 0.01
    settings = {"fair": options.fair, "photons": options.photons, "attenuation": options.attenuation}

    def scan(geometry: Geometry, images: Tensor) -> dict[str, Tensor]:
        return simulate(geometry, images, noise, faults=faults, generator=generator, **settings)

    def slices() -> Iterator[dict[str, Tensor]]:
        images = stack_images(sources, (rows, columns))
        # Slice by slice, so that the seed alone decides the noise.
        for index in tqdm(range(len(images)), unit="slice", leave=False, disable=None, delay=1):
            yield scan(geometry, torch.from_numpy(images[index : index + 1]).to(device))

    def volume(cone: Panel) -> Iterator[dict[str, Tensor]]:
        """All of the object is in the beam, even if it is taller than the geometry's slices."""
        fineness = rows // cone.image_shape[0]
        _check_memory(cone, fineness, device)
        values = torch.from_numpy(resized_volume(sources, (rows, columns))).to(device)
        margin = max(math.ceil((len(values) / fineness - cone.slices) / 2), 0)
        taller = cone.select(slices=range(-margin, cone.slices + margin))
        air = fineness * taller.slices - len(values)
        made = scan(taller, pad(values, (0, 0, 0, 0, air // 2, air - air // 2)))
        yield made | {"reference": made["reference"][margin : margin + cone.slices]}

    notes = {"noise": noise, "photons": options.photons or 0.0, "seed": options.seed, "fair": options.fair}
    cone = geometry if isinstance(geometry, Panel) else None
    batches = volume(cone) if cone else slices()
    write_scan(options.output, geometry, batches, overwrite=options.overwrite, **notes | asdict(faults))
    made = f"{cone.detector_rows} rows" if cone else f"{len(sources)} sinograms"
    print(f"Wrote {options.output}: {made} of {geometry.views} views x {geometry.detector_count} cells")
    print(f"On {hardware(projector_for(geometry), device)}")


def _check_memory(cone: Panel, fineness: int, device: torch.device) -> None:
    needed = 4 * (4 * fineness**3 * math.prod(cone.volume_shape) + 4 * fineness**2 * math.prod(cone.projection_shape))
    if needed > (free := free_memory(device)):
        raise InputError(
            f"a cone beam is simulated whole, which needs about {needed / 2**30:.1f} GiB, and {free / 2**30:.1f} GiB "
            "are free; use a smaller geometry, or leave out --fair"
        )


def _geometry(options: Namespace) -> Geometry:
    if options.geometry is None:
        return FanBeamGeometry.standard(options.size or 256, options.views or 45)
    geometry = read_geometry(options.geometry)
    if options.views not in (None, geometry.views):
        raise InputError(f"{options.geometry}: it gives {geometry.views} views; leave out --views, or edit the file")
    return replace(geometry, image_shape=(options.size, options.size)) if options.size else geometry
