"""The files that the manual's task pages work on, and those pages' pictures."""

import contextlib
import re
import shlex
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import torch

from benchmarks.datasets import data_folder
from benchmarks.results import ROOT
from benchmarks.scanners.draws import Draw, Flaws
from lightning_modules.cli import main as wtv
from wtv_torch import random_phantoms
from wtv_torch.evaluation.plots import image_grid, save_figure
from wtv_torch.io import open_slices

SCANS = "tutorial", "laboratory", "tilt-series"
PAGES = *SCANS, "orbits", "python", "training", "../README"
BRIEFLY = (
    "--data.size=32 --data.steps_per_epoch=2 --data.batch_size=2 --data.validation_images=2 --trainer.max_epochs=1"
)
"""Added to `wtv fit`, which would train for minutes."""


def lay_out(page: str) -> None:
    """Put into the working folder what that page's reader would have."""
    if page in ("tutorial", "python"):
        shutil.copyfile(data_folder() / "scans/tooth/tooth.h5", "tooth.h5")
    elif page == "laboratory":
        shutil.copytree(data_folder() / "scans/bones", "bones", copy_function=shutil.copyfile)
        Path("bones").chmod(0o755)
    elif page == "tilt-series":
        draw = Draw(5, "cone", "limited arc", "round", 42, 5000, 1e6)
        draw = replace(draw, flaws=Flaws(offset=1.5, roll_deg=2.0, jitter=1.2))
        mrcfile.write("series.mrc", draw.counts().transpose(1, 0, 2).copy(), voxel_size=20.0)
        np.savetxt("series.rawtlt", (draw.views // 2 - np.arange(draw.views)) * draw.arc_deg / draw.views)
    elif page == "orbits":
        np.save("volume.npy", random_phantoms(1, 64).repeat(48, 1, 1))
    elif page == "training":
        shutil.copytree(ROOT / "configs", "configs")
        Path("my-slices").mkdir()
        for number, image in enumerate(random_phantoms(8, 32)):
            np.save(f"my-slices/{number}.npy", image)
        wtv(["simulate", "my-slices/0.npy", "--size", "32", "--views", "20", "-o", "scan.h5"])


def snippets(page: Path) -> list[tuple[str, str]]:
    """The language and the text of each block that a reader would type."""
    blocks = re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    return [block for block in blocks if block[0] != "text"]


def follow(page: str) -> dict[str, Any]:
    """Run its commands and its Python, whose names are returned. A block that names a file in its first line is one."""
    names: dict[str, Any] = {}
    for language, text in snippets(ROOT / f"docs/{page}.md"):
        if file := re.match(r"# (\S+\.\w+)\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        else:
            for line in text.splitlines():
                program, *words = shlex.split(line, comments=True)
                if program != "wtv" or wtv(words + BRIEFLY.split() * (words[0] == "fit")):
                    raise RuntimeError(f"{page}.md: `{line}` failed")
    return names


def panels_of(page: str) -> dict[str, torch.Tensor]:
    names = follow(page)
    if page == "python":
        return {"guess": names["guess"][0], "weights": names["weights"][0], "solution": names["solution"].image[0]}
    result, plain = {
        "tutorial": ("tooth.tif", "tooth.h5 --every 4 --bin 2"),
        "laboratory": ("bones.nii", "bones --geometry scanner.yaml --flat auto --every 5 --bin 2"),
        "tilt-series": ("tomogram.tif", "series.mrc --flat auto"),
    }[page]
    wtv(["reconstruct", *plain.split(), "--method=fbp", "--no-corrections", "-o", "plain.npy"])
    before, after = (torch.from_numpy(open_slices(name)[:]) for name in ("plain.npy", result))
    middle, white = len(after) // 2, 1.1 * after[len(after) // 2].quantile(0.998)
    return {"FBP, as the file is": before[middle] / white, "wtv": after[middle] / white}


def main() -> None:
    for page in *SCANS, "python":
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            lay_out(page)
            save_figure(image_grid([panels_of(page)]), ROOT / f"docs/figures/{page}.png", overwrite=True)
            if page == "tutorial":
                shutil.copyfile("views.png", ROOT / "docs/figures/views.png")


if __name__ == "__main__":
    main()
