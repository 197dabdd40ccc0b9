"""Nothing that exists is replaced unasked, and a scan never is."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tests.helpers import assert_refused, small_scan
from wtv_torch import InputError, load_model, reconstruct_scan
from wtv_torch.io import write_scan
from wtv_torch.io.writers import table
from wtv_torch.jobs.job import Job
from wtv_torch.jobs.reconstructor import Reconstructor
from wtv_torch.networks import save_model

JOB = "reconstruct", "a.h5", "--method=fbp", "--no-corrections"
FIT = "fit --data.size=16 --data.steps_per_epoch=1 --data.validation_images=1 --data.batch_size=1 --model.channels=[4]"


@pytest.fixture(autouse=True)
def _scans(wtv):
    projector, _, sinograms = small_scan(count=6)
    write_scan("a.h5", projector.geometry, [{"sinogram": sinograms[:3]}])
    write_scan("b.h5", projector.geometry, [{"sinogram": sinograms[3:]}])


@pytest.mark.parametrize(
    ("name", "command"),
    [
        *((name, (*JOB, "-o")) for name in ("o.npy", "o.tif", "o.h5", "o.nii", "o.png")),
        ("p.png", (*JOB, "-o", "new.npy", "--preview")),
        ("r.html", (*JOB, "-o", "new.npy", "--report")),
        ("g.yaml", (*JOB, "--dry-run", "--save-geometry")),
        ("t.png", ("tune", "a.h5", "--method=tv", "--slices=1", "--no-corrections", "-o")),
    ],
)
def test_an_output_is_replaced_only_when_asked(wtv, name, command):
    Path(name).write_text("typed by hand")
    before = sorted(Path().iterdir())
    assert_refused(wtv(*command, name), name, "--overwrite")
    assert (Path(name).read_text(), sorted(Path().iterdir())) == ("typed by hand", before)
    for _ in range(2):
        assert wtv(*command, name, "--overwrite")[0] == 0
    assert Path(name).read_bytes() != b"typed by hand"


def test_a_scan_is_never_replaced(wtv):
    frames = np.ones((5, 3, 8), "u2")
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = frames
    tifffile.imwrite("c.tif", frames, photometric="minisblack")
    Image.fromarray(frames[0]).save("c.png")
    np.save("c.npy", frames.astype("f4"))
    np.save("image.npy", np.ones((8, 8)))
    commands = {name: (*JOB, "-o", name) for name in ("b.h5", "c.tif", "c.png", "c.npy")}
    commands |= {"a.h5": ("simulate", "image.npy", "-o", "a.h5"), "scan.h5": ("demo", "-o", ".")}
    for name, command in commands.items():
        before = Path(name).read_bytes()
        for flags in [], ["--overwrite"]:
            assert_refused(wtv(*command, *flags), name, "may hold a scan")
        assert Path(name).read_bytes() == before


def test_calls_in_python_keep_what_exists():
    projector, _, sinograms = small_scan()
    with pytest.raises(InputError, match="may hold a scan"):
        write_scan("b.h5", projector.geometry, [{"sinogram": sinograms}], overwrite=True)
    save_model(model := load_model("phantom"), "m.safetensors")
    with pytest.raises(InputError, match="exists"):
        save_model(model, "m.safetensors")
    save_model(model, "m.safetensors", overwrite=True)


def test_what_was_added_to_a_zarr_stays(wtv):
    assert wtv(*JOB, "-o", "v.zarr")[0] == 0
    Path("v.zarr/labels").mkdir()
    assert_refused(wtv(*JOB, "-o", "v.zarr", "--overwrite"), "labels")


def test_inspect_keeps_its_earlier_files(wtv):
    for name in "a-inspect.png", "a-geometry.yaml":
        Path(name).write_text("mine")
    status, told, _ = wtv("inspect", "a.h5", "--no-corrections")
    assert (status, told.count("Kept")) == (0, 2)
    assert Path("a-inspect.png").read_text() == Path("a-geometry.yaml").read_text() == "mine"


def test_a_second_training_needs_a_checkpoint_or_leave(wtv):
    command = *FIT.split(), "--export.tuning_batches=0", "--trainer.default_root_dir=run"
    assert wtv(*command, "--trainer.max_epochs=1")[0] == 0
    for name in "model.safetensors", "last.ckpt":
        before = Path("run", name).read_bytes()
        status, _, errors = wtv(*command)
        assert (status, Path("run", name).read_bytes()) == (2, before)
        assert f"{name}: it exists" in errors
        Path("run/model.safetensors").unlink(missing_ok=True)
    for flag in "--ckpt_path=run/last.ckpt", "--overwrite":
        assert wtv(*command, "--trainer.max_epochs=2", flag)[0] == 0


def interrupted(*_):
    raise KeyboardInterrupt


def test_a_killed_job_keeps_its_parts_through_other_jobs_and_resumes(wtv, monkeypatch):
    command = *JOB, "--batch-size=1", "-o", "o.npy", "--preview=p.png", "--save-geometry=g.yaml"
    with monkeypatch.context() as patch:
        patch.setattr(table, "WRITERS", (table.Writer((".png",), interrupted), *table.WRITERS))
        assert wtv(*command)[0] == 130
    assert not {"o.npy", "p.png", "g.yaml"} & {path.name for path in Path().iterdir()}
    for other in (*JOB, "--slices=0"), ("reconstruct", "b.h5", *JOB[2:], "--batch-size=1"):
        assert wtv(*other, "-o", "o.npy")[0] == 0
        Path("o.npy").unlink()
    monkeypatch.setattr(Reconstructor, "forward", interrupted)
    assert wtv(*command)[0] == 0
    assert len(np.load("o.npy")) == 3
    assert not list(Path().glob(".*"))


def test_an_emptied_record_among_the_parts_does_no_harm(wtv, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Job, "summary", interrupted)
        wtv(*JOB, "--batch-size=2", "-o", "o.npy")
    next(Path().glob(".o.npy.parts/*/batch-size")).write_text("")
    assert wtv(*JOB, "-o", "o.npy")[0] == 0
    torch.testing.assert_close(
        torch.from_numpy(np.load("o.npy")), reconstruct_scan("a.h5", method="fbp", no_corrections=True).image
    )


def test_a_name_that_is_no_text_can_be_told_of(wtv):
    Path("frames").mkdir()
    for name in [*(f"p{view}.tif" for view in range(9)), os.fsdecode(b"caf\xe9.tif")]:
        tifffile.imwrite(f"frames/{name}", np.ones((2, 8), "f4"))
    Path("g.yaml").write_text("beam: parallel\narc_deg: 180")
    status, told, _ = wtv("reconstruct", "frames", "--geometry=g.yaml", *JOB[2:], "-o", "t.h5", "--report=r.html")
    assert status == 0
    assert "Read as views,slices,cells of line integrals; angles from 0 to 160 degrees; cells 1 wide" in told
    with h5py.File("t.h5") as file:
        assert "caf?.tif" in file.attrs["findings"]
