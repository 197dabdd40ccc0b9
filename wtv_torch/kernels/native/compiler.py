"""Compile the C kernels for this machine, and keep them in the user's cache."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from wtv_torch.core.errors import BackendError
from wtv_torch.kernels.native.team import Teamwork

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
# Best first: not every compiler has OpenMP, and only x86 knows the vector width.
FLAG_CHOICES = [
    ["-fopenmp", "-march=native", "-mprefer-vector-width=512"],
    ["-fopenmp", "-mcpu=native"],
    ["-fopenmp-simd", "-march=native", "-mprefer-vector-width=512"],
    ["-fopenmp-simd", "-mcpu=native"],
    ["-fopenmp-simd"],
]


@functools.cache
def load_kernels(**macros: object) -> Any:
    """The library built from kernels.c with these macros, and with the flags in WTV_CFLAGS."""
    options = [*_words(os.environ.get("WTV_CFLAGS", "")), *(f"-D{name}={value}" for name, value in macros.items())]
    sources = [source.read_bytes() for source in sorted(SOURCES.glob("*.c"))]
    name = f"kernels-{_digest(repr((options, COMMON_FLAGS, FLAG_CHOICES, _processor(), sources)).encode())}"
    try:
        library = _load_or_build(_cache_folder(), name, options)
    except OSError:
        # If the cache cannot be written, or nothing in it may be run, build for this process alone.
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                library = _load_or_build(Path(folder), name, options)
        except OSError as error:
            raise BackendError(f"the compiled kernels do not load: {error}") from error
    return library if library.has_own_threads() else Teamwork(library)


def _load_or_build(folder: Path, name: str, options: list[str]) -> ctypes.CDLL:
    """A library is named by its sources, its compiler and its own bytes. Any compiler's is better than none."""
    failure = BackendError("no C compiler was found: run `pip install ziglang`, or name one that exists in CC")
    for compiler in find_compilers():
        stem = f"{name}-{_digest(repr((compiler, shutil.which(compiler[0]))).encode())}"
        try:
            return _cached(folder, stem) or _built(folder, stem, compiler, options)
        except BackendError as error:
            failure = error
    if library := _cached(folder, name):
        return library
    raise failure


def _cached(folder: Path, stem: str) -> ctypes.CDLL | None:
    for library in sorted(folder.glob(f"{stem}-*.so")):
        with contextlib.suppress(OSError):
            # Loading a file that was cut short kills the process.
            if library.stem.endswith(_digest(library.read_bytes())):
                return ctypes.CDLL(str(library))
    return None


def _built(folder: Path, stem: str, compiler: list[str], options: list[str]) -> ctypes.CDLL:
    folder.mkdir(parents=True, exist_ok=True)
    failure: Exception
    for flags in FLAG_CHOICES:
        # Other processes may be building the same file, so it appears whole or not at all.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch, "kernels.so")
            if reason := compiled(compiler, [*flags, *options], built):
                failure = BackendError(f"the C compiler {compiler[0]} failed: {reason}")
                continue
            library = built.replace(folder / f"{stem}-{_digest(built.read_bytes())}.so")
        try:
            return ctypes.CDLL(str(library))
        except OSError as error:  # OpenMP's own library may be known to the linker, and not to the loader.
            failure = error
    raise failure


def compiled(compiler: list[str], flags: list[str], output: Path) -> str | None:
    """None, or why it failed."""
    command = [*compiler, *COMMON_FLAGS, *flags, str(SOURCES / "kernels.c"), "-o", str(output), "-lm"]
    environment = {"ZIG_GLOBAL_CACHE_DIR": str(output.parent.parent / "zig"), "ZIG_LOCAL_CACHE_DIR": str(output.parent)}
    run = subprocess.run(command, capture_output=True, text=True, check=False, env=environment | dict(os.environ))
    return (run.stderr.strip()[-300:] or f"status {run.returncode}") if run.returncode else None


def find_compilers() -> list[list[str]]:
    """Best first. Elsewhere than on Linux, `cc` may only offer to install itself, or misalign wide vectors."""
    system = [found] if (found := find_compiler()) else []
    if _words(os.environ.get("CC", "")):
        return system
    return [*system, *packaged_compiler()] if platform.system() == "Linux" else [*packaged_compiler(), *system]


def find_compiler() -> list[str] | None:
    """The system's own. Triton can use no other."""
    choices = [named] if (named := _words(os.environ.get("CC", ""))) else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in choices if shutil.which(command[0])), None)


def packaged_compiler() -> list[list[str]]:
    """The clang that comes with the package ziglang, if that is installed."""
    spec = importlib.util.find_spec("ziglang")
    program = spec and spec.origin and shutil.which("zig", path=Path(spec.origin).parent)
    return [[program, "cc"]] if program else []


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _words(command: str) -> list[str]:
    if platform.system() != "Windows":
        return shlex.split(command)
    # A backslash is part of a path there, and a path with spaces often comes without quotes.
    return [command] if shutil.which(command) else [word.strip('"') for word in shlex.split(command, posix=False)]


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
