"""Compile the C kernels for this machine, and keep them in the user's cache."""

import contextlib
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
COMPILER_CURES = {
    "Linux": "install gcc (`apt install gcc`, or `conda install c-compiler`)",
    "Darwin": "run `xcode-select --install`",
    "Windows": "install MinGW-w64's gcc, or work in WSL",
}


@functools.cache
def load_kernels(**macros: object) -> ctypes.CDLL:
    """The library built from kernels.c with these macros, and with the flags in WTV_CFLAGS."""
    options = [*_words(os.environ.get("WTV_CFLAGS", "")), *(f"-D{name}={value}" for name, value in macros.items())]
    fingerprint = hashlib.sha256(repr((options, COMMON_FLAGS, FLAG_CHOICES, _processor())).encode())
    for source in sorted(SOURCES.glob("*.c")):
        fingerprint.update(source.read_bytes())
    name = f"kernels-{fingerprint.hexdigest()[:20]}.so"
    # If the cache cannot be written, or nothing in it may be run, build for this process alone.
    with contextlib.suppress(OSError):
        return _load_or_build(_cache_folder() / name, options)
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return _load_or_build(Path(folder) / name, options)
    except OSError as error:
        raise BackendError(f"the compiled kernels do not load: {error}") from error


def _load_or_build(library: Path, options: list[str]) -> ctypes.CDLL:
    with contextlib.suppress(OSError):
        return ctypes.CDLL(str(library))
    compiler = find_compiler()
    if compiler is None:
        raise BackendError(
            f"no C compiler was found: {COMPILER_CURES.get(platform.system(), 'install one')}, or name one in CC"
        )
    library.parent.mkdir(parents=True, exist_ok=True)
    failure: Exception
    for flags in FLAG_CHOICES:
        # Other processes may be building the same file, so it appears whole or not at all.
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            built = Path(folder) / library.name
            command = [*compiler, *COMMON_FLAGS, *flags, *options, str(SOURCES / "kernels.c"), "-o", str(built), "-lm"]
            run = subprocess.run(command, capture_output=True, text=True, check=False)
            if run.returncode:
                reason = run.stderr.strip()[-300:] or f"status {run.returncode}"
                failure = BackendError(f"the C compiler {compiler[0]} failed: {reason}")
                continue
            built.replace(library)
        try:
            return ctypes.CDLL(str(library))
        except OSError as error:  # OpenMP's own library may be known to the linker, and not to the loader.
            failure = error
    raise failure


def find_compiler() -> list[str] | None:
    choices = [named] if (named := _words(os.environ.get("CC", ""))) else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in choices if shutil.which(command[0])), None)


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
