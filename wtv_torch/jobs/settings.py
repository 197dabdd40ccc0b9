"""All that can be asked of a job. The command's flags are made from it, so it imports nothing heavy."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.jobs import kinds

if TYPE_CHECKING:
    from torch import nn

    from wtv_torch.core.files import PathLike
    from wtv_torch.io.fields import Field
    from wtv_torch.io.sinograms import Reading
    from wtv_torch.io.writers.images import Region
    from wtv_torch.networks.unrolled_model import AnyModel

SOLVER_SETTINGS = "lam", "eta", "p", "max_iterations", "tolerance"
FILES = "preview", "report", "save_geometry", "save_config"
"""Those that a job may write besides its output."""
RESOLUTION = kinds.number("'auto', 'full' or a number of at least 1", 1, math.inf, "auto", "full")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `reconstruct_scan`. Each is the flag of `wtv reconstruct` that has its name.

    In Python a field may also be an array, a span a `slice` or a `range`, and a model or a network an instance.

    Attributes:
        dataset: The array to read, if the file holds several.
        axes: The order of the stored axes, if it is not slices,views,cells, or for a 4D array times,slices,views,cells.
        flat: For raw counts, the flat field: a file, an array in the scan's file, a number, or auto for the open beam.
        dark: The dark field, likewise.
        line_integrals: Take the values as they are, even if they look like raw counts.
        angle_unit: The unit of the angles in a Data Exchange or NeXus file.
        time: Only this time of a 4D array, counted from 0.
        every: Keep views 0, N, 2N, ...
        bin: Make the cells, a cone's rows and the output's pixels N times as wide.
        size: Reconstruct N x N pixels of the geometry's pixel size.
        equal_weights: Trust all live rays alike, whatever they counted.
        estimate_offset: Find the detector's offset even if the geometry gives one.
        no_corrections: Take the data and the geometry as they are.
        beam_hardening: Replace each line integral y by y + X y^2; auto finds the X that evens the commonest material.
        phase: Undo phase fringes by Paganin's filter, of this length in the scan's unit at the axis; auto finds it.
        slices: Only slices A to B - 1, counted from 0; or A:B:STEP, or one slice.
        views: Only these views, likewise, as one scan.
        region: Write only these rows and columns of each image.
        method: One of auto, fbp, tv, tv-contours, fbp-wl1, tv-wl1, gt-wl1, net, net-wl1, net-directional, net-robust,
            net-anchored, irl1-a, irl1-b, sirt or cgls. Left out, it is the model's own, or else auto,
            which is net-robust.
        model: One of unrolled (the default), general, chest, phantom, or a file made by `wtv fit`.
        network: For a model of your own network, its class path. A file imports nothing by itself.
        strength: Over 1 is smoother, and under 1 sharper.
        lam: The strength of the penalty. Left out, it comes from the data; given alone, the method is tv-wl1.
        eta: The step in attenuation that counts as an edge, likewise.
        p: From 0 to 1: the smaller, the less an edge costs. It is 0.3 for most methods.
        resolution: Solve on pixels X times as wide as the output's; auto and full are 1.
        lower_bound: The least value of a pixel. Left out it is 0, unless the data clearly show negative attenuation.
        couple_slices: Solve a fan or parallel stack as one volume, as a cone beam is.
        max_iterations: Where a solve stops at the latest: 1000; 150 for irl1-a and irl1-b, 200 for sirt, 20 for cgls.
        tolerance: The residual at which a solve stops: 0.0005, or 0.002 for net-robust on slices seen from all sides.
        preview: Also draw up to 16 of the slices, as a PNG file.
        report: Also write an HTML page of images, misfits, findings and settings.
        save_geometry: Also write the scanner as it was found, as a YAML geometry file.
        save_config: Also write all that the job used and found, as a YAML config file.
        overwrite: Replace outputs that exist. A scan is never replaced.
        dry_run: Calibrate, say what the job will take, and write no image.
        device: With auto, CUDA where it exists.
        devices: GPUs, or CPU processes, on each node; left out, the launcher's or 1.
        num_nodes: Nodes, likewise. They must share the output's folder.
        batch_size: Slices at a time, or in a slab; left out, as many as the free memory allows.
        backend: The kernels that project; with auto, the fastest that run here.
    """

    dataset: Annotated[str | None, kinds.TEXT] = None
    axes: Annotated[str | None, kinds.TEXT] = None
    flat: Annotated["Field | None", kinds.FIELD] = None
    dark: Annotated["Field | None", kinds.FIELD] = None
    line_integrals: Annotated[bool, kinds.SWITCH] = False
    angle_unit: Annotated[str | None, kinds.one_of("deg", "rad")] = None
    time: Annotated[int | None, kinds.INDEX] = None
    every: Annotated[int, kinds.COUNT] = 1
    bin: Annotated[int, kinds.COUNT] = 1
    size: Annotated[int | None, kinds.COUNT] = None
    equal_weights: Annotated[bool, kinds.SWITCH] = False
    estimate_offset: Annotated[bool, kinds.SWITCH] = False
    no_corrections: Annotated[bool, kinds.SWITCH] = False
    beam_hardening: Annotated[float | Literal["auto"] | None, kinds.AUTO_OR_NUMBER] = None
    phase: Annotated[float | Literal["auto"] | None, kinds.AUTO_OR_NUMBER] = None
    slices: Annotated[slice | None, kinds.SPAN] = None
    views: Annotated[slice | None, kinds.SPAN] = None
    region: Annotated[tuple[slice, slice] | None, kinds.REGION] = None
    method: Annotated[str | None, kinds.TEXT] = None
    model: Annotated["PathLike | AnyModel | None", kinds.named("a name, a file or a Model", "NAME", "info")] = None
    network: Annotated["nn.Module | str | None", kinds.named("a class path or a module", "CLASS", "state_dict")] = None
    strength: Annotated[float, kinds.POSITIVE] = 1.0
    lam: Annotated[float | None, kinds.NOT_NEGATIVE] = None
    eta: Annotated[float | None, kinds.POSITIVE] = None
    p: Annotated[float | None, kinds.EXPONENT] = None
    resolution: Annotated[float | Literal["auto", "full"], RESOLUTION] = "auto"
    lower_bound: Annotated[float | None, kinds.number("a finite number")] = None
    couple_slices: Annotated[bool, kinds.SWITCH] = False
    max_iterations: Annotated[int | None, kinds.COUNT] = None
    tolerance: Annotated[float | None, kinds.NOT_NEGATIVE] = None
    preview: Annotated[Path | None, kinds.PATH] = None
    report: Annotated[Path | None, kinds.PATH] = None
    save_geometry: Annotated[Path | None, kinds.PATH] = None
    save_config: Annotated[Path | None, kinds.PATH] = None
    overwrite: Annotated[bool, kinds.SWITCH] = False
    dry_run: Annotated[bool, kinds.SWITCH] = False
    device: Annotated[str, kinds.one_of("auto", "cpu", "cuda")] = "auto"
    devices: Annotated[int | None, kinds.COUNT] = None
    num_nodes: Annotated[int | None, kinds.COUNT] = None
    batch_size: Annotated[int | None, kinds.COUNT] = None
    backend: Annotated[str, kinds.one_of("auto", "triton", "native", "sparse", "streaming", "torch-radon")] = "auto"

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        """From a caller's keywords, checked. None is as if left out."""
        for name in given.keys() - KINDS.keys():
            raise unknown_name("setting", name, KINDS)
        return cls(**{name: KINDS[name].checked(name, value) for name, value in given.items() if value is not None})

    @property
    def chosen(self) -> slice:
        return self.slices or slice(None)

    def region_in(self, shape: tuple[int, int]) -> "Region | None":
        if self.region is None:
            return None
        rows, columns = (range(side)[each] for side, each in zip(shape, self.region, strict=True))
        if not (rows and columns):
            raise InputError(
                f"--region holds none of the image's {shape[0]} rows or {shape[1]} columns, which are counted from 0"
            )
        return rows, columns

    @property
    def reading(self) -> "Reading":
        from wtv_torch.io.sinograms import Reading

        return Reading(**{field.name: getattr(self, field.name) for field in fields(Reading)})

    @property
    def for_solver(self) -> dict[str, Any]:
        return {name: value for name in SOLVER_SETTINGS if (value := getattr(self, name)) is not None}


KINDS: dict[str, kinds.Kind] = {name: hint.__metadata__[0] for name, hint in Settings.__annotations__.items()}
