"""The commands and their flags. Nothing heavy is imported here, so that `--help` answers at once."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

METHOD_HELP = (
    "auto, fbp, tv, tv-contours, fbp-wl1, tv-wl1, gt-wl1, net, net-wl1, net-directional, net-robust, net-anchored, "
    "net-learned, irl1-a, irl1-b, sirt or cgls (default: the model's method; else auto, which runs general, or tv-wl1 "
    "with --lam, --eta or --p)"
)
OVERWRITE_HELP = "replace outputs that exist; a scan is never replaced"
FAULTS = {
    "blur": "the detector's blur, in cells",
    "hardening": "the share by which the thickest ray reads too low",
    "gains": "an error for each cell, which makes rings: its norm over the sinogram's",
    "drift": "an error for each view: its norm over the sinogram's",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"wtv: error: {message}; see `{self.prog} --help`\n")


class Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"wtv {version('wtv')}")
        parser.exit()


def build_parser() -> Parser:
    parser = Parser(prog="wtv", description="Few-view CT with network-guided weighted total variation.")
    parser.add_argument("--version", action=Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, example: str) -> Parser:
        # Abbreviated flags would stop working whenever a flag is added.
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"Example: {example}",
            allow_abbrev=False,
        )

    demo = command("demo", "compare FBP, TV and the network-guided method on phantoms", "wtv demo -o wtv-demo")
    demo.add_argument("-o", "--output", type=Path, default=Path("wtv-demo"), metavar="DIR", help="(default: wtv-demo)")
    _device(demo)
    _simulate(command("simulate", "make a noisy scan of images", "wtv simulate slices/ -o scan.h5 --views 45"))
    command("fit", "train a network with Lightning", "wtv fit --config configs/cpu.yaml")
    _inspect(command("inspect", "say what a scan holds and what is wrong with it", "wtv inspect scan.nxs"))
    _reconstruct(command("reconstruct", "turn a scan into images", "wtv reconstruct scan.mat -o slices.tif"))
    _evaluate(command("evaluate", "score images against the truth", "wtv evaluate out.npy --reference scan.h5"))
    _tune(command("tune", "search lam and eta for a scan", "wtv tune scan.h5 --method tv-wl1"))
    _views(command("views", "find how many views a dense scan's object needs", "wtv views scan.nxs -o views.png"))
    for name, each in commands.choices.items():
        if name != "evaluate":
            each.add_argument("--overwrite", action="store_true", help=OVERWRITE_HELP)
    return parser


def _views(parser: Parser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("views.png"), metavar="PNG", help="the plot (default: views.png)")
    add("--views", type=COUNT, nargs="+", metavar="N", help="about how many to try (default: 15 to half of all)")
    add("--json", action="store_true", help="print the curve as JSON")
    _slices(parser, "(default: the middle one)")
    _scan(parser)
    _device(parser)


def _simulate(parser: Parser) -> None:
    add = parser.add_argument
    add("images", type=Path, metavar="IMAGES", help="a PNG, TIFF, .npy, .npz or DICOM file, or a folder of them")
    add("-o", "--output", type=Path, required=True, metavar="SCAN", help="the .h5 file to write")
    add("--views", type=COUNT, metavar="N", help="views over 180 degrees (default: 45)")
    add("--size", type=COUNT, metavar="N", help="resize the images to N x N (default: 256)")
    add("--geometry", type=Path, metavar="FILE", help="a YAML or JSON geometry, in place of the paper's scanner")
    add("--noise", type=NOT_NEGATIVE, metavar="X", help="the noise's norm over the sinogram's (default: 0.01)")
    add("--photons", type=POSITIVE, metavar="X", help="photons a ray: Poisson noise, in place of the default noise")
    add(
        "--attenuation",
        type=POSITIVE,
        default=0.04,
        metavar="X",
        help="with --photons, the attenuation of an image value of 1 (default: 0.04, twice water's per mm)",
    )
    add(
        "--seed",
        type=_number(int, "a whole number of at least 0", 0, 2**63 - 1),
        default=0,
        metavar="N",
        help="(default: 0)",
    )
    add = parser.add_argument_group("realism (all off by default)").add_argument
    add("--fair", action="store_true", help="project a grid twice as fine, and not the one that reconstructs")
    for name, meaning in FAULTS.items():
        add(f"--{name}", type=NOT_NEGATIVE, default=0.0, metavar="X", help=meaning)
    _device(parser)


def _reconstruct(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help=".npy, .tif, .nii, .nii.gz, .zarr, .dcm, .png, or .h5 with guess and weights. {name} stands for each "
        "scan's name, and {slice:04} gives a file for each slice",
    )
    add("--region", metavar="R0:R1,C0:C1", help="write only these rows and columns of each image")
    add("--views", metavar="A:B", help="only views A to B - 1, counted from 0")
    add("--config", type=Path, metavar="YAML", help="take the settings that are not given here from this file")
    add("--save-config", type=Path, metavar="YAML", help="also write all that the job used and found, for --config")
    add("--preview", type=Path, metavar="PNG", help="also draw up to 16 of the slices")
    add("--report", type=Path, metavar="HTML", help="also write one page of images, misfits, findings and settings")
    add("--save-geometry", type=Path, metavar="YAML", help="also write the scanner as it was found, for --geometry")
    add("--dry-run", action="store_true", help="survey the scan, say what the job will take, and write nothing")
    _slices(parser)
    add = _method(parser)
    add("--strength", type=POSITIVE, metavar="X", help="over 1 is smoother, and under 1 sharper (default: 1)")
    add("--lam", type=NOT_NEGATIVE, metavar="X", help="the penalty's strength (default: from the data)")
    add(
        "--eta",
        type=POSITIVE,
        metavar="X",
        help="the step in intensity that counts as an edge (default: from the data)",
    )
    add(
        "--p",
        type=EXPONENT,
        metavar="X",
        help="in [0, 1]: the smaller, the less an edge costs (default: the method's own; 0.3 for most)",
    )
    add(
        "--resolution",
        type=lambda text: text if text in ("auto", "full") else _number(float, "auto, full or at least 1", 1)(text),
        metavar="N",
        help="solve on pixels N times as wide as the output's; full is 1 (default: auto, the finest that the data "
        "support, and full for a named method)",
    )
    add(
        "--lower-bound",
        type=_number(float, "a number", -math.inf),
        metavar="X",
        help="the least value of a pixel (default: 0, unless the data clearly show negative attenuation)",
    )
    add("--couple-slices", action="store_true", help="solve a fan or parallel stack as one volume, as a cone beam is")
    add(
        "--max-iterations",
        type=COUNT,
        metavar="N",
        help="(default: 1000; 150 for irl1-a and irl1-b, 200 for sirt and 20 for cgls)",
    )
    add("--tolerance", type=NOT_NEGATIVE, metavar="X", help="the residual at which a slice stops (default: 0.0005)")
    _scan(parser, nargs="*")
    group = parser.add_argument_group("hardware")
    _device(group)
    add = group.add_argument
    add(
        "--devices",
        type=COUNT,
        metavar="N",
        help="GPUs, or CPU processes, on each node (default: the launcher's, or 1)",
    )
    add(
        "--num-nodes",
        type=COUNT,
        metavar="N",
        help="nodes, which must share the output's folder (default: the launcher's, or 1)",
    )
    add("--batch-size", type=COUNT, metavar="N", help="slices at a time, or in a slab (default: from the free memory)")
    add(
        "--backend",
        default="auto",
        metavar="NAME",
        help="triton, native, sparse, streaming or torch-radon (default: auto)",
    )
    # What is left out may come from --config.
    parser.set_defaults(**dict.fromkeys(vars(parser.parse_args([]))))


def _inspect(parser: Parser) -> None:
    help_text = "the folder for the picture and the geometry file (default: this one)"
    parser.add_argument("-o", "--output", type=Path, default=Path(), metavar="DIR", help=help_text)
    _slices(parser)
    _scan(parser)
    _device(parser)


def _slices(parser: Parser, default: str = "") -> None:
    def convert(text: str) -> slice:
        try:
            parts = [int(part) if part.strip() else None for part in text.split(":")]
            chosen = slice(parts[0], int(text) + 1 or None) if len(parts) == 1 else slice(*parts)
        except (ValueError, TypeError):
            chosen = slice(0, 0, 0)
        if chosen.step is not None and chosen.step < 1:
            raise argparse.ArgumentTypeError(f"must be N, A:B or A:B:STEP with a positive step, got '{text}'")
        return chosen

    help_text = f"only slices A to B - 1, counted from 0; or one slice N {default}".strip()
    parser.add_argument("--slices", type=convert, default=slice(None), metavar="A:B[:STEP]", help=help_text)


def _evaluate(parser: Parser) -> None:
    add = parser.add_argument
    add("images", type=Path, metavar="OUT", help="reconstructed images")
    add("--reference", type=Path, required=True, metavar="IMAGES_OR_SCAN", help="the true images, or a simulated scan")
    add(
        "--data-range",
        type=POSITIVE,
        metavar="X",
        help="the range of values, for PSNR and SSIM (default: that of each true image)",
    )
    add("--json", action="store_true", help="print the means, and each slice's scores, as JSON")


def _tune(parser: Parser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("tuning.png"), metavar="PNG", help="the plot (default: tuning.png)")
    add(
        "--slices",
        type=COUNT,
        default=8,
        metavar="N",
        help="tune on this many slices, evenly spread; of a volume, its middle ones (default: 8)",
    )
    add("--no-reference", action="store_true", help="judge by held-out views even if the scan holds the true images")
    add("--json", action="store_true", help="print the best parameters, and every trial, as JSON")
    add = _method(parser)
    add("--p", type=EXPONENT, nargs="+", metavar="X", help="values of p to try as well, such as 0 0.3 0.6")
    _scan(parser)
    _device(parser)


def _method(parser: Parser) -> Callable[..., Any]:
    add = parser.add_argument_group("method").add_argument
    add("--method", metavar="M", help=METHOD_HELP)
    add(
        "--model",
        metavar="NAME_OR_FILE",
        help="general or unrolled (for any object), chest, phantom, or a file made by `wtv fit`",
    )
    add("--network", metavar="CLASS", help="for a model of your own network, its class path; a file imports nothing")
    return add


def _scan(parser: Parser, **several: Any) -> None:
    parser.add_argument(
        "scan",
        type=Path,
        metavar="SCAN",
        help="HDF5, NeXus, .mat, .npy, .npz, TIFF, MRC, a folder of frames, .xtekct, .log or .pca",
        **several,
    )
    add = parser.add_argument_group("reading the scan").add_argument
    add("--geometry", type=Path, metavar="FILE", help="a YAML or JSON geometry; needed unless the scan holds one")
    add("--every", type=COUNT, default=1, metavar="N", help="keep views 0, N, 2N, ...")
    add(
        "--bin",
        type=COUNT,
        default=1,
        metavar="N",
        help="cells, and a cone's rows and the pixels with them, N times as wide",
    )
    add("--size", type=COUNT, metavar="N", help="reconstruct N x N pixels of the geometry's pixel size")
    add("--dataset", metavar="NAME", help="the array to read, if the file holds several")
    add("--axes", metavar="ORDER", help="the order of the stored axes (default: slices,views,cells)")
    add("--angle-unit", choices=("deg", "rad"), help="the unit of the angles in a Data Exchange or NeXus file")
    add(
        "--flat",
        metavar="FIELD",
        help="for raw counts, the flat field: a file, an array in the scan's file, a number, or auto (the open beam)",
    )
    add("--dark", metavar="FIELD", help="the dark field, likewise")
    add("--line-integrals", action="store_true", help="take the values as they are, even if they look like raw counts")
    add("--equal-weights", action="store_true", help="trust all live rays alike, whatever they counted")
    add = parser.add_argument_group("preparing the scan").add_argument
    add("--estimate-offset", action="store_true", help="find the detector's offset even if the geometry gives one")
    add(
        "--no-corrections", action="store_true", help="take the data as they are: leave air, cells, rays and axis alone"
    )
    add(
        "--beam-hardening",
        type=lambda text: text if text == "auto" else _number(float, "auto, or a number of at least 0", 0)(text),
        metavar="A",
        help="replace y by y + A y^2; auto finds the A that makes the commonest material even (default: off)",
    )
    add(
        "--phase",
        type=lambda text: text if text == "auto" else _number(float, "auto, or a length of at least 0", 0)(text),
        metavar="LENGTH",
        help="undo phase fringes by Paganin's filter, of this length at the axis; auto finds it (default: off)",
    )


def _device(parser: Any) -> None:
    parser.add_argument(
        "--device", choices=("auto", "cpu", "cuda"), default="auto", help="(default: cuda where it exists)"
    )


def _number(kind: type, meaning: str, lowest: float, highest: float = math.inf) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not lowest <= value <= highest or math.isinf(value):
            raise argparse.ArgumentTypeError(f"must be {meaning}, got '{text}'")
        return value

    return convert


COUNT = _number(int, "a whole number of at least 1", 1)
POSITIVE = _number(float, "a positive number", math.ulp(0))
NOT_NEGATIVE = _number(float, "a number of at least 0", 0)
EXPONENT = _number(float, "a number in [0, 1]", 0, 1)
