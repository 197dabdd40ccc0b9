"""Compile the C kernels for this machine, and keep them in the user's cache."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from wtv_torch.core.errors import BackendError

SOURCES = Path(__file__).parent
COMMON_FLAGS = [
    "-O3",
    "-std=gnu11",
    "-shared",
    "-fPIC",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-strict-aliasing",
]
# Best first: Apple's compiler has no OpenMP, and only x86 knows the vector width.
FLAG_CHOICES = [
    ["-fopenmp", "-march=native", "-mprefer-vector-width=512"],
    ["-fopenmp", "-mcpu=native"],
    ["-fopenmp-simd", "-march=native"],
    ["-fopenmp-simd"],
]


@functools.cache
def load_kernels(**macros: object) -> ctypes.CDLL:
    """The library built from kernels.c with these macros."""
    definitions = [f"-D{name}={value}" for name, value in macros.items()]
    fingerprint = hashlib.sha256(repr((definitions, COMMON_FLAGS, FLAG_CHOICES, _processor())).encode())
    for source in sorted(SOURCES.glob("*.c")):
        fingerprint.update(source.read_bytes())
    name = f"kernels-{fingerprint.hexdigest()[:20]}.so"
    try:
        return _load_or_build(_cache_folder() / name, definitions)
    except OSError:
        pass  # The cache cannot be written, so build for this process alone.
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return _load_or_build(Path(folder) / name, definitions)
    except OSError as error:
        raise BackendError(f"the compiled kernels do not load: {error}") from error


def _load_or_build(library: Path, definitions: list[str]) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(library))
    except OSError:
        library.parent.mkdir(parents=True, exist_ok=True)
    # Other processes may be building the same file, so it appears whole or not at all.
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        _compile(Path(folder) / library.name, definitions)
        (Path(folder) / library.name).replace(library)
    return ctypes.CDLL(str(library))


def _compile(library: Path, definitions: list[str]) -> None:
    compiler = find_compiler()
    if compiler is None:
        raise BackendError("no C compiler was found: install gcc or clang, or name one in CC")
    for flags in FLAG_CHOICES:
        command = [
            *compiler,
            *COMMON_FLAGS,
            *flags,
            *definitions,
            str(SOURCES / "kernels.c"),
            "-o",
            str(library),
            "-lm",
        ]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
        if run.returncode == 0:
            return
    raise BackendError(
        f"the C compiler {compiler[0]} failed: {run.stderr.strip()[-300:] or f'status {run.returncode}'}"
    )


def find_compiler() -> list[str] | None:
    choices = [shlex.split(os.environ["CC"])] if os.environ.get("CC") else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in choices if shutil.which(command[0])), None)


def _cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111, never raises
    return Path(os.environ.get("WTV_CACHE") or Path(base) / "wtv")


def _processor() -> str:
    """The instruction set. The nodes of a cluster may share a home folder and not a processor."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    return platform.machine() + next((line for line in lines if line.startswith(("flags", "Features"))), "")
