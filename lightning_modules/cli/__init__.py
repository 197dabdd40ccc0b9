"""The `wtv` command: parse, call, print. Each command's module is imported only when it runs."""

import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from lightning_modules.cli.parser import build_parser

USER_MISTAKE, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A file's name may hold bytes that are no text.
    # LightningCLI parses the options of `fit` itself.
    options: Any = arguments[1:] if arguments[:1] == ["fit"] else build_parser().parse_args(arguments)
    try:
        return _run(arguments[0], options)
    except KeyboardInterrupt:
        print("wtv: interrupted", file=sys.stderr)
        return INTERRUPTED


def _run(command: str, options: Any) -> int:
    from tqdm import tqdm

    from wtv_torch import BackendError, BackendWarning, InputError, ScanWarning

    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            tqdm.write(f"wtv: warning: {message}", sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show_once  # type: ignore[assignment]
        # Lightning's advice on loaders and workers does not apply: batches are made on the device.
        warnings.filterwarnings("ignore", module="lightning")
        for category in ScanWarning, BackendWarning:
            warnings.simplefilter("always", category)
        try:
            importlib.import_module(f"{__name__}.{command}").run(options)
        except (InputError, BackendError) as error:
            print(f"wtv: error: {error}", file=sys.stderr)
            return USER_MISTAKE
        except SystemExit as stop:
            # Lightning turns Ctrl-C into an exit.
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    return 0
