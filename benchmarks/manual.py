"""The files that the manual's task pages work on, and those pages' pictures."""

import os
import re
import shlex
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import torch

from benchmarks.datasets import data_folder
from benchmarks.results import ROOT
from benchmarks.scanners.draws import Draw, Flaws
from lightning_modules.cli import main as wtv
from wtv_torch.evaluation.plots import image_grid, save_figure
from wtv_torch.io import open_slices

PAGES = "tutorial", "laboratory", "tilt-series"


def lay_out(page: str) -> None:
    """Put into the working folder what that page's reader would have."""
    if page == "tutorial":
        shutil.copyfile(data_folder() / "scans/tooth/tooth.h5", "tooth.h5")
    elif page == "laboratory":
        shutil.copytree(data_folder() / "scans/bones", "bones", copy_function=shutil.copyfile)
        Path("bones").chmod(0o755)
    else:
        draw = Draw(5, "cone", "limited arc", "round", 42, 5000, 1e6)
        draw = replace(draw, flaws=Flaws(offset=1.5, roll_deg=2.0, jitter=1.2))
        mrcfile.write("series.mrc", draw.counts().transpose(1, 0, 2).copy(), voxel_size=20.0)
        np.savetxt("series.rawtlt", (np.arange(draw.views) - draw.views // 2) * draw.arc_deg / draw.views)


def follow(page: str) -> None:
    """Run its commands and its Python, and write each YAML file that names itself in its first line."""
    names: dict[str, object] = {}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", (ROOT / f"docs/{page}.md").read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(text, names)
        elif language == "yaml":
            Path(text.split()[1]).write_text(text)
        for line in text.splitlines() if language == "sh" else ():
            program, *words = shlex.split(line, comments=True)
            if program != "wtv" or wtv(words):
                raise RuntimeError(f"{page}.md: `{line}` failed")


def main() -> None:
    results = {"tutorial": "tooth.tif", "laboratory": "bones.nii", "tilt-series": "tomogram.tif"}
    plain = {
        "tutorial": "tooth.h5 --every 4 --bin 2",
        "laboratory": "bones --geometry scanner.yaml --flat auto --every 5 --bin 2",
        "tilt-series": "series.mrc --flat auto",
    }
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            lay_out(page)
            follow(page)
            wtv(["reconstruct", *plain[page].split(), "--method=fbp", "--no-corrections", "-o", "plain.npy"])
            before, after = (torch.from_numpy(open_slices(name)[:]) for name in ("plain.npy", results[page]))
            os.chdir(ROOT)
        middle, white = len(after) // 2, 1.1 * after[len(after) // 2].quantile(0.998)
        panels = {"FBP, as the file is": before[middle] / white, "wtv": after[middle] / white}
        save_figure(image_grid([panels]), ROOT / f"docs/figures/{page}.png")


if __name__ == "__main__":
    main()
