"""The job from Python."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import lightning_modules
from benchmarks.full_size import objects
from tests.helpers import distance
from tests.scanner import GEOMETRY, counted, depths, noisy, shifted, truth
from wtv_torch import InputError, ScanWarning, inspect_scan, reconstruct_scan
from wtv_torch.jobs import console, reconstruct
from wtv_torch.jobs.parts import Parts
from wtv_torch.reconstruction.slices import Slices

KEYS = {name: value for name, value in GEOMETRY.as_dict().items() if name != "detector_offset"}
PARALLEL = {"beam": "parallel", "arc_deg": 180}


def test_a_file_an_array_and_a_tensor_give_the_commands_very_result(wtv):
    counts = counted(depths(shifted(3.3)).expand(3, -1, -1))
    counts[:, :, 70] = 0
    np.save("scan.npy", counts)
    Path("g.json").write_text(str(KEYS).replace("(", "[").replace(")", "]"))
    assert wtv("reconstruct", "scan.npy", "--geometry", "g.json", "--flat", 20000, "--every", 2, "-o", "out.h5")[0] == 0
    with h5py.File("out.h5") as file:
        image, findings = torch.from_numpy(file["image"][:]), file.attrs["findings"].splitlines()
    before = counts.clone()
    for scan, geometry, flat, output in (
        ("scan.npy", "g.json", "20000", "out.tif"),
        (counts.numpy(), KEYS, np.full(112, 20000), None),
        (counts, KEYS | {"angles": torch.tensor(GEOMETRY.angles, dtype=torch.float64)}, 20000, "out.npy"),
    ):
        result = reconstruct_scan(scan, output, geometry=geometry, flat=flat, every=2)
        assert torch.equal(result.image, image)
        assert (result.findings, result.warnings) == (findings, [])
        assert result.geometry.detector_offset == pytest.approx(3.3 * 1.1, abs=0.2)
    assert torch.equal(counts, before)
    assert distance(image[0], truth()) < 0.08


def test_one_slice_in_memory_with_a_report_and_a_preview(tmp_path):
    files = {"report": tmp_path / "r.html", "preview": tmp_path / "p.png"}
    result = lightning_modules.reconstruct_scan(noisy().double(), geometry=GEOMETRY, method="tv", **files)
    assert (result.image.shape, result.image.dtype, result.method) == ((1, 64, 64), torch.float32, "tv")
    assert sorted(tmp_path.iterdir()) == sorted(files.values())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"evry": 2}, "did you mean 'every'"),
        ({"every": 0}, "every must be a whole number"),
        ({"bin": 500}, "bin= is 500"),
        ({"slices": slice(5, 9)}, "slices= chooses none"),
        ({"slices": slice(None, None, -1)}, "positive step"),
        ({"lam": "big"}, "lam must be"),
        ({"resolution": 0.5}, "'full' or a number of at least 1"),
        ({"resolution": 32}, "give resolution=2"),
        ({"dark": 3.0}, "dark= needs flat="),
        ({"flat": [1, 2]}, "flat must be an array"),
        ({"no_corrections": "yes"}, "True or False"),
        ({"geometry": None}, "pass it with geometry="),
        ({"geometry": {"beam": "paralel"}}, "did you mean 'parallel'"),
        ({"geometry": 3}, "a dict of its keys"),
        ({"devices": 2}, "lightning_modules.reconstruct_scan"),
        ({"scan": [[1.0]]}, "a NumPy array or a tensor"),
        ({"scan": counted(depths())}, "line_integrals=True"),
        ({"output": "out.jpg"}, "ending picks the format"),
    ],
)
def test_mistakes_are_worded_for_a_caller(settings, words):
    with pytest.raises(InputError, match=re.escape(words)) as raised:
        reconstruct_scan(**{"scan": noisy(), "geometry": GEOMETRY} | settings)
    assert "--" not in str(raised.value)


def test_warnings_are_worded_for_a_caller_and_kept():
    with pytest.warns(ScanWarning, match="see max_iterations=") as caught:
        result = reconstruct_scan(noisy(), geometry=GEOMETRY, method="tv", max_iterations=2)
    assert result.warnings == [str(caught[0].message)]


def test_an_interrupted_job_resumes_unless_the_array_has_changed(tmp_path, monkeypatch):
    def save_one(self, first, arrays):
        saved.append(first)
        save(self, first, arrays)
        if len(saved) == 1:
            raise KeyboardInterrupt

    def run():
        return reconstruct_scan(scan, tmp_path / "out.npy", geometry=GEOMETRY, method="fbp", batch_size=1)

    scan, save = torch.stack([noisy(seed=seed) for seed in range(3)]), Parts.save
    monkeypatch.setattr(Parts, "save", save_one)
    for change, expected in (0, [0, 1, 2]), (1e-4, [0, 0, 1, 2]):
        saved = []
        with pytest.raises(KeyboardInterrupt):
            run()
        scan[0, 5, 50] += change
        assert torch.equal(run().image, reconstruct_scan(scan, geometry=GEOMETRY, method="fbp", batch_size=1).image)
        assert saved == expected
        (tmp_path / "out.npy").unlink()


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("CUDA"), RuntimeError("DefaultCPUAllocator: can't allocate")])
def test_the_pieces_are_halved_for_good_when_memory_runs_out(error, monkeypatch):
    def within(self, slab, **rays):
        tried.append(len(slab.wanted))
        if len(slab.wanted) > most:
            raise error
        return solve(self, slab, **rays)

    scan, settings = torch.stack([noisy(seed=seed) for seed in range(9)]), {"geometry": GEOMETRY, "method": "fbp"}
    whole, solve, tried, most = reconstruct_scan(scan, **settings), Slices.solve, [], 3
    monkeypatch.setattr(Slices, "solve", within)
    assert distance(reconstruct_scan(scan, batch_size=7, **settings).image, whole.image) < 1e-5
    assert tried == [7, 3, 3, 1, 2]
    most = 0
    with pytest.raises(InputError, match="one slice does not fit in memory"):
        reconstruct_scan(scan, **settings)


def test_a_dry_run_says_what_the_job_takes_and_writes_nothing(wtv, monkeypatch):
    np.save("scan.npy", noisy().expand(5, -1, -1))
    Path("g.json").write_text(str(KEYS).replace("(", "[").replace(")", "]"))
    monkeypatch.setattr(Slices, "solve", None)
    command = "reconstruct", "scan.npy", "--geometry", "g.json", "--dry-run"
    status, output, _ = wtv(*command, "-o", "out.tif")
    assert status == 0
    assert output.startswith("scan.npy: fan beam, 48 views of 5 x 112 cells, to 5 slices of 64 x 64")
    assert re.search(r"about \d+ s, with .* of memory and 1 MiB of disk", output)
    assert "quick look" not in output
    assert sorted(path.name for path in Path().iterdir()) == ["g.json", "scan.npy"]
    monkeypatch.setattr(reconstruct, "LONG_SECONDS", 0)
    assert "For a quick look, give --slices 2 or --resolution 4" in wtv(*command)[1]
    dry = reconstruct_scan(noisy() + 0.5, geometry="g.json", dry_run=True)
    assert (dry.image, dry.findings[0][:12]) == (None, "air read 0.5")


def test_a_log_hears_of_progress_inside_a_batch(capsys, monkeypatch):
    for name in "BEAT", "SHORTEST_SILENCE", "LONGEST_SILENCE":
        monkeypatch.setattr(console, name, 0.002)
    scan = objects.chords(objects.ellipses(), objects.scanner(400, 30))
    reconstruct_scan(scan, geometry=PARALLEL, method="tv", lam=1.0, tolerance=0.01)
    assert re.search(r"Reconstructing: \d+%, about .* left; solving on 400 x 400 pixels", capsys.readouterr().err)
    reconstruct_scan(scan, geometry=PARALLEL, method="fbp", progress=False)
    assert capsys.readouterr() == ("", "")


def test_inspect_gives_the_settings_that_reconstruct(tmp_path):
    geometry, shapes = objects.scanner(64, 48), objects.ellipses() * [0.8, 0.8, 0.8, 0.8, 1, 1]
    counts, attenuation = objects.counted(objects.chords(shapes, geometry), 20_000)
    found = inspect_scan(counts, tmp_path)
    assert (found.is_guessed, found.settings, found.warnings) == (True, {"flat": "auto"}, [])
    assert found.assumptions[0].startswith("flat='auto', since")
    result = reconstruct_scan(counts, geometry=found.files[1], **found.settings)
    assert distance(result.image[0] / attenuation, objects.picture(shapes, 64)) < 0.08
    assert "wrong sign" in " ".join(inspect_scan(-noisy(), geometry=GEOMETRY, line_integrals=True).warnings)
