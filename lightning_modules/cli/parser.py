"""The commands and their flags. Nothing heavy is imported here, so that `--help` answers at once."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import docstring_parser

from wtv_torch.core.errors import InputError
from wtv_torch.jobs.kinds import COUNT, EXPONENT, INDEX, NOT_NEGATIVE, POSITIVE, SWITCH, Kind
from wtv_torch.jobs.settings import KINDS, Settings

HELP = {each.arg_name: each.description for each in docstring_parser.google.parse(Settings.__doc__ or "").params}
GROUPS = {
    "dataset": "reading the scan",
    "equal_weights": "corrections",
    "slices": "a part of the scan",
    "method": "method",
    "preview": "outputs",
    "device": "hardware",
}
"""The setting with which each group of flags begins."""
OF_THE_SCAN = *list(KINDS)[: list(KINDS).index("slices")], "overwrite", "device"
FAULTS = {
    "blur": "The detector's blur, in cells.",
    "hardening": "The share by which the thickest ray reads too low.",
    "gains": "An error for each cell, which makes rings: its norm over the sinogram's.",
    "drift": "An error for each view: its norm over the sinogram's.",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"wtv: error: {message}; see `{self.prog} --help`\n")

    def add(self, flag: str, kind: Kind, help: str | None, to: Any = None, **more: Any) -> None:
        def typed(text: str) -> Any:
            try:
                return kind.checked("", text, is_typed=True)
            except InputError as error:
                raise argparse.ArgumentTypeError(error) from None

        more |= {"action": "store_true"} if kind is SWITCH else {"type": typed, "metavar": kind.placeholder}
        (to or self).add_argument(flag, help=help, **more)

    def add_output(self, default: str | None, help: str, **more: Any) -> None:
        help += f" The default is '{default}'." if default else ""
        self.add_argument("-o", "--output", type=Path, default=default, metavar="OUT", help=help, **more)

    def add_scan(self, **several: Any) -> None:
        kinds = "HDF5, NeXus, .mat, .npy, .npz, TIFF, MRC, a folder of frames, .xtekct, .log, .pca or .txrm."
        self.add_argument("scan", type=Path, metavar="SCAN", help=kinds, **several)
        self.add_argument("--geometry", type=Path, metavar="FILE", help="YAML or JSON; needed unless the scan has one.")

    def add_settings(self, *names: str, **more: Any) -> None:
        """A flag for each of these `Settings`."""
        for name, kind in KINDS.items():
            if name in GROUPS:
                group = self.add_argument_group(GROUPS[name])
            if name in names:
                default = {"default": getattr(Settings, name)} | more
                self.add(f"--{name.replace('_', '-')}", kind, HELP.get(name), group, **default)


class Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"wtv {version('wtv')}")
        parser.exit()


def build_parser() -> Parser:
    parser = Parser(prog="wtv", description="Few-view CT with network-guided weighted total variation.")
    parser.add_argument("--version", action=Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    table: list[tuple[str, Callable[[Parser], Any], str, str]] = [
        ("demo", _demo, "compare FBP, TV and the network-guided method on phantoms", "-o wtv-demo"),
        ("simulate", _simulate, "make a noisy scan of images", "slices/ -o scan.h5 --views 45"),
        ("fit", lambda _: None, "train a network with Lightning", "--config configs/cpu.yaml"),
        ("inspect", _inspect, "say what a scan holds and what is wrong with it", "scan.nxs"),
        ("reconstruct", _reconstruct, "turn scans into images", "scan.mat -o slices.tif"),
        ("evaluate", _evaluate, "score images against the truth", "out.npy --reference scan.h5"),
        ("tune", _tune, "search lam and eta for a scan", "scan.h5 --method tv-wl1"),
        ("views", _views, "find how many views a dense scan's object needs", "scan.nxs -o views.png"),
    ]
    for name, add_flags, summary, example in table:
        texts = {"description": f"{summary[0].upper()}{summary[1:]}.", "epilog": f"Example: wtv {name} {example}"}
        # Abbreviated flags would stop working whenever a flag is added.
        add_flags(commands.add_parser(name, help=summary, allow_abbrev=False, **texts))  # type: ignore[arg-type]
    return parser


def _demo(parser: Parser) -> None:
    parser.add_output("wtv-demo", "A folder.")
    parser.add_settings("overwrite", "device")


def _reconstruct(parser: Parser) -> None:
    parser.add_scan(nargs="*")
    parser.add_output(
        None,
        ".npy, .tif, .nii, .nii.gz, .zarr, .dcm, .png, or .h5 with guess and weights. {name} stands for each scan's "
        "name, {time} for each time of a series, and {slice:04} gives a file for each slice.",
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="Take the settings that are not given from here.")
    # What is left out may come from --config.
    parser.add_settings(*KINDS, default=None)


def _inspect(parser: Parser) -> None:
    parser.add_scan()
    parser.add_output(".", "The folder for the picture and the geometry file.")
    parser.add_settings(*OF_THE_SCAN, "slices")


def _views(parser: Parser) -> None:
    parser.add_scan()
    parser.add_output("views.png", "The plot.")
    parser.add("--views", COUNT, "About how many to try; left out, from 15 to half of all.", nargs="+")
    parser.add("--json", SWITCH, "Print the curve as JSON.")
    parser.add("--slices", KINDS["slices"], "Those to try them on; left out, the middle one.")
    parser.add_settings(*OF_THE_SCAN)


def _tune(parser: Parser) -> None:
    parser.add_scan()
    parser.add_output("tuning.png", "The plot.")
    parser.add(
        "--slices", COUNT, "Tune on this many, evenly spread, or a volume's middle ones; 8 if left out.", default=8
    )
    parser.add("--p", EXPONENT, "Values of p to try as well, such as 0 0.3 0.6.", nargs="+")
    parser.add("--no-reference", SWITCH, "Judge by held-out views even if the scan holds the true images.")
    parser.add("--json", SWITCH, "Print the best parameters, and every trial, as JSON.")
    parser.add_settings(*OF_THE_SCAN, "method", "model", "network")


def _simulate(parser: Parser) -> None:
    add = parser.add
    parser.add_argument("images", type=Path, metavar="IMAGES", help="A PNG, TIFF, .npy, .npz or DICOM file or folder.")
    parser.add_output(None, "The .h5 file to write.", required=True)
    parser.add_argument("--geometry", type=Path, metavar="FILE", help="YAML or JSON, in place of the paper's scanner.")
    add("--views", COUNT, "Views over 180 degrees; 45 if left out.")
    add("--size", COUNT, "Resize the images to N x N; 256 if left out.")
    add("--noise", NOT_NEGATIVE, "The noise's norm over the sinogram's; 0.01 if left out.")
    add("--photons", POSITIVE, "Photons a ray: Poisson noise, in place of that noise.")
    add("--attenuation", POSITIVE, "With --photons, that of an image value of 1; 0.04 if left out.", default=0.04)
    add("--seed", INDEX, "Of the noise; 0 if left out.", default=0)
    realism = parser.add_argument_group("realism, all off by default")
    add("--fair", SWITCH, "Project a grid twice as fine, and not the one that reconstructs.", realism)
    for name, meaning in FAULTS.items():
        add(f"--{name}", NOT_NEGATIVE, meaning, realism, default=0.0)
    parser.add_settings("overwrite", "device")


def _evaluate(parser: Parser) -> None:
    parser.add_argument("images", type=Path, metavar="OUT", help="Reconstructed images.")
    parser.add_argument("--reference", type=Path, required=True, metavar="FILE", help="True images, or their scan.")
    parser.add("--data-range", POSITIVE, "For PSNR and SSIM; left out, that of each true image.")
    parser.add("--json", SWITCH, "Print the means, and each slice's scores, as JSON.")
