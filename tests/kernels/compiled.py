"""What the Triton kernels compile to: registers, spills, and the innermost loop's instructions. It needs no GPU."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from wtv_torch import Geometry, Projector, VectorGeometry, solve
from wtv_torch.kernels.triton.backend import UncheckedTritonBackend
from wtv_torch.kernels.triton.volume_backend import UncheckedTritonOrbitBackend, UncheckedTritonVolumeBackend

POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int8: "*i8"}
Launch = tuple[Any, tuple[Any, ...], dict[str, Any]]


def launches(geometry: Geometry, slices: int, dtype: torch.dtype = torch.float32) -> dict[str, Launch]:
    """What FBP and a solve launch."""
    sinogram = torch.zeros(slices, *geometry.sinogram_shape, dtype=dtype, device="meta")
    projector, launched = Projector(geometry), {}

    def record(kernel: Any, grid: tuple[int, int], arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
        launched[kernel.fn.__name__] = kernel, arguments, constants

    setting = geometry, sinogram.device, dtype
    is_orbit = isinstance(geometry, VectorGeometry)
    of_volume = UncheckedTritonOrbitBackend if is_orbit else UncheckedTritonVolumeBackend
    backend: Any = of_volume(*setting, projector.depth) if projector.depth else UncheckedTritonBackend(*setting)
    backend.run, projector.backend_for = record, lambda tensor: backend  # type: ignore[method-assign]
    solve(projector, sinogram, max_iterations=1)
    if not (geometry.arc_radius or is_orbit):
        backend.smear_adjoint(backend.smear(backend.pack(sinogram)))
    return launched


def compiled(launch: Launch, capability: int = 80) -> dict[str, Any]:
    """The figures of one kernel. Its pointers are aligned, as the backend's are."""
    kernel, arguments, constants = launch
    types = [
        POINTERS[each.dtype] if torch.is_tensor(each) else "i32" if isinstance(each, int) else "fp32"
        for each in arguments
    ]
    signature = dict.fromkeys(kernel.arg_names, "constexpr") | dict(zip(kernel.arg_names, types, strict=False))
    aligned = {(place,): [["tt.divisibility", 16]] for place, kind in enumerate(types) if kind.startswith("*")}
    source = ASTSource(kernel, signature, {name: constants[name] for name in constants if name.isupper()}, aligned)
    binary = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": constants["num_warps"]})
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernel.cubin").write_bytes(binary.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", "--dump-sass", str(path)]
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    code = {int(address, 16): text for address, text in re.findall(r"/\*(\w{4})\*/\s+(.*?);", listing)}
    loop, usage = _busiest_loop(code), dict(re.findall(r"(REG|STACK):(\d+)", listing))
    # The compiler may unroll a loop, and then it loads more than the source's one round does.
    loads = sum("LDG" in text for text in loop)
    in_source = {"project": 2, "smear": 8, "backproject": 6 + 2 * constants.get("TAPS", 0)}.get(
        kernel.fn.__name__, loads
    )
    return {
        "registers": int(usage["REG"]),
        "spills": int(usage["STACK"]),
        "instructions": len(loop) / max(round(loads / in_source), 1) / constants.get("LANES", 1) if loop else None,
        "loop": len(loop),
        "wide loads": sum(bool(re.search(r"LDG\S*\.128", text)) for text in loop or code.values()),
        "barriers": sum(text.startswith("BAR") for text in loop),
        "atomics": sum(bool(re.search(r"\b(ATOMG?|RED)\.", text)) for text in code.values()),
    }


def _busiest_loop(code: dict[int, str]) -> list[str]:
    """The longest of the loops that hold no other."""
    jumps = [(int(target[1], 16), end) for end, text in code.items() if (target := re.search(r"BRA.* 0x(\w+)", text))]
    loops = [(start, end) for start, end in jumps if start < end]
    innermost = [
        loop
        for loop in loops
        if not any(loop != other and loop[0] <= other[0] and other[1] <= loop[1] for other in loops)
    ]
    bodies = [[text for address, text in code.items() if start <= address <= end] for start, end in innermost]
    return max(bodies, key=len, default=[])
