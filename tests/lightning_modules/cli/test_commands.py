import json
import re
import subprocess
from pathlib import Path

import h5py
import lightning  # noqa: F401, or its log would be tied to the captured stream of the first test that imports it
import numpy as np
import pytest
import tifffile
import torch
import yaml
from PIL import Image

from lightning_modules.cli.parser import HELP
from tests.helpers import ROOT, WTV, assert_refused, distance
from tests.io.dicom_files import write_dicom
from wtv_torch import METHODS, FanBeamGeometry, Projector, load_model, random_phantoms, reconstruct, relative_error
from wtv_torch.io import open_scan

TRUTH = random_phantoms(3, 32)
TINY = [
    "--model.channels=[2,2]",
    "--data.size=16",
    "--data.views=6",
    "--data.steps_per_epoch=2",
    "--data.validation_images=2",
]


@pytest.fixture
def scan(wtv):
    np.save("truth.npy", TRUTH)
    assert wtv("simulate", "truth.npy", "-o", "scan.h5", "--size", 32, "--views", 20)[0] == 0
    return open_scan("scan.h5")


def test_simulate_follows_its_flags_and_its_seed(wtv, scan):
    assert scan.geometry == FanBeamGeometry.standard(32, 20)
    found = scan.read()
    assert torch.equal(found["reference"], TRUTH)
    assert relative_error(found["sinogram"], Projector(scan.geometry)(TRUTH)).tolist() == pytest.approx(
        [0.01] * 3, rel=1e-3
    )
    for seed, same in (0, True), (1, False):
        wtv("simulate", "truth.npy", "-o", f"{seed}.h5", "--size", 32, "--views", 20, "--seed", seed)
        assert torch.equal(open_scan(f"{seed}.h5").read()["sinogram"], found["sinogram"]) == same
    wtv("simulate", "truth.npy", "-o", "photons.h5", "--size", 32, "--photons", 1e4)
    assert 0 < open_scan("photons.h5").read()["ray_weights"].min() < 0.9


def test_every_output_format_holds_the_librarys_result(wtv, scan):
    expected = reconstruct(Projector(scan.geometry), scan.read()["sinogram"])
    for name in "out.npy", "out.TIF", "new/out.h5":
        status, output, _ = wtv("reconstruct", "scan.h5", "-o", name, "--batch-size", 2, "--preview", f"{name}.png")
        assert status == 0
        printed = {line.split()[0]: line.split()[1] for line in output.splitlines()}
        assert float(printed["lam"]) == pytest.approx(float(expected.lam.median()), rel=1e-3)
        scores = json.loads(wtv("evaluate", name, "--reference", "scan.h5", "--json")[1])
        assert scores["re"] == pytest.approx(float(relative_error(expected.image, TRUTH).mean()), rel=1e-3)
    assert np.load("out.npy").dtype == np.float32
    assert distance(np.load("out.npy"), expected.image) < 1e-4
    with tifffile.TiffFile("out.TIF") as file:
        assert distance(file.asarray(), expected.image) < 1e-4
        assert distance(json.loads(file.imagej_metadata["Info"])["lam"], expected.lam) < 1e-4
    with h5py.File("new/out.h5") as file:
        assert file.attrs["method"] == "net-robust"
        for name in "image", "guess", "weights", "reliance", "lam", "iterations", "converged":
            assert distance(file[name][:], getattr(expected, name)) < 1e-4
    with Image.open("out.npy.png") as preview:
        assert (
            np.corrcoef(np.asarray(preview)[:32, preview.width // 2 :][:, :32].ravel(), TRUTH[1].flatten())[0, 1] > 0.95
        )
    assert not list(Path().rglob(".*"))


def test_flags_reach_the_solver(wtv, scan):
    flags = "--every", 2, "--size", 36, "--method", "fbp-wl1", "--lam", 0.3, "--eta", 0.2, "--p", 0.6
    assert wtv("reconstruct", "scan.h5", "-o", "out.npy", *flags)[0] == 0
    geometry = FanBeamGeometry(
        **scan.geometry.as_dict() | {"image_shape": (36, 36), "angles": scan.geometry.angles[::2]}
    )
    expected = reconstruct(Projector(geometry), scan.read()["sinogram"][:, ::2], "fbp-wl1", None, 0.3, 0.2, 0.6)
    assert distance(np.load("out.npy"), expected.image) < 1e-4
    assert "did not converge" in wtv("reconstruct", "scan.h5", "-o", "short.npy", "--max-iterations", 2)[2]


def test_raw_counts_with_a_dead_cell_and_a_shifted_detector(wtv):
    geometry = FanBeamGeometry.standard(32, 30, 360).as_dict()
    depths = 0.1 * Projector(FanBeamGeometry(**geometry | {"detector_offset": 2.3}))(TRUTH).numpy()
    flat = np.where(np.arange(64) == 30, 100, 50_000)
    np.save("counts.npy", (100 + (flat - 100) * np.exp(-depths)).round().astype(np.uint16))
    np.save("flat.npy", flat)
    Path("g.json").write_text(json.dumps(geometry))
    command = "reconstruct", "counts.npy", "--geometry", "g.json", "-o", "out.npy"
    assert_refused(wtv(*command), "counts.npy", "--flat")
    assert wtv(*command, "--flat", "flat.npy", "--dark", 100, "--estimate-offset", "--method", "tv-wl1")[0] == 0
    assert distance(np.load("out.npy"), 0.1 * TRUTH) < 0.1


@pytest.mark.parametrize("flags", [[], ["--no-reference"], ["--p", 0, 0.5]])
def test_tune_prints_and_plots_its_best(wtv, scan, flags):
    best = json.loads(wtv("tune", "scan.h5", "--json", *flags)[1])
    assert best["against_reference"] == ("--no-reference" not in flags)
    assert best["error"] == min(trial["error"] for trial in best["trials"])
    assert {trial["p"] for trial in best["trials"]} == ({0, 0.5} if "--p" in flags else {0.3})
    assert Path("tuning.png").stat().st_size > 5000


def test_no_patient_identifier_reaches_an_output(wtv):
    write_dicom(Path("slice"), 12 + 1000 * TRUTH[0].numpy())
    said = [wtv("simulate", "slice", "-o", "s.h5", "--size", 32), wtv("reconstruct", "s.h5", "-o", "o.h5")]
    assert [status for status, *_ in said] == [0, 0]
    everything = repr(said).encode() + Path("s.h5").read_bytes() + Path("o.h5").read_bytes()
    assert b"patient-id" not in everything
    assert b"Secret" not in everything


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("reconstruct missing.h5 -o out.npy", ["missing.h5", "no such file"]),
        ("reconstruct cut.h5 -o out.npy", ["cut.h5", "damaged"]),
        ("reconstruct truth.npy -o out.npy", ["truth.npy", "--geometry"]),
        ("reconstruct nan.h5 -o out.npy", ["nan.h5", "NaN", "slice 2"]),
        ("reconstruct scan.h5 -o out.xyz", ["out.xyz", ".npy"]),
        ("reconstruct scan.h5 -o scan.h5", ["overwrite the input"]),
        ("reconstruct scan.h5 -o truth.npy/out.npy", ["not a folder"]),
        ("reconstruct scan.h5 -o out.npy --p 2", ["--p", "[0, 1]"]),
        ("reconstruct scan.h5 -o out.npy --lam nan", ["--lam"]),
        ("reconstruct scan.h5 -o out.npy --method tvv", ["did you mean 'tv'"]),
        ("reconstruct scan.h5 -o out.npy --method net", ["--model"]),
        ("reconstruct scan.h5 -o out.npy --model cut.h5", ["cut.h5", "model"]),
        ("reconstruct scan.h5 -o out.npy --size 1000", ["source is inside"]),
        ("reconstruct scan.h5 -o out.npy --size 100000", ["over the limit"]),
        ("reconstruct scan.h5 -o out.npy --backend torch-radon --device cpu", ["torch-radon", "unavailable"]),
        ("simulate scan.h5 -o out.h5", ["scan.h5", "no images"]),
        ("simulate truth.npy -o out.h5 --views 999999999", ["over the limit"]),
        ("evaluate truth.npy --reference one.npy", ["(3, 32, 32)", "(1, 32, 32)"]),
        ("tune scan.h5 --method fbp", ["no parameters"]),
        ("fit --config missing.yaml", ["missing.yaml", "no such file"]),
        ("fit --model.lost image", ["model.lost"]),
        ("fit --data.images nowhere", ["nowhere", "no such file"]),
        ("fit --data.images $WTV_UNSET/chest", ["WTV_UNSET is not set"]),
        ("fit --data.scans [$WTV_UNSET/a.mat,b.mat]", ["WTV_UNSET is not set"]),
        ("fit --model.passes 2", ["inputs: tv"]),
        ("fit --data.noise -1", ["noise"]),
        ("fit --ckpt_path cut.h5", ["cut.h5", "damaged"]),
        ("", ["COMMAND"]),
    ],
)
def test_a_mistake_gets_a_short_message_and_leaves_no_file(wtv, scan, command, words):
    raw = Path("scan.h5").read_bytes()
    Path("cut.h5").write_bytes(raw[:3000])
    Path("nan.h5").write_bytes(raw)
    np.save("one.npy", TRUTH[0])
    with h5py.File("nan.h5", "r+") as file:
        file["sinogram"][2, 3, 4] = np.nan
    before = sorted(Path().rglob("*"))
    assert_refused(wtv(*command.split()), *words)
    assert sorted(Path().rglob("*")) == before


def test_fit_names_a_missing_folder_before_lightning_prints_anything(tmp_path):
    done = subprocess.run([*WTV, "fit", "--data.images=nowhere"], cwd=tmp_path, capture_output=True, text=True)
    assert_refused((done.returncode, done.stdout, done.stderr), "nowhere")


def test_fit_writes_a_model_and_resumes(wtv, scan):
    Path("c.yaml").write_text(
        (ROOT / "configs/cpu.yaml").read_text().replace("0.003", "3e-3"), "utf-16", newline="\r\n"
    )
    command = "fit", "--config", "c.yaml", *TINY, "--trainer.default_root_dir=run", "--export.tuning_batches=1"
    assert wtv(*command, "--trainer.max_epochs=1")[0] == 0
    assert load_model("run/model.safetensors").info.training["steps"] == 2
    assert wtv(*command, "--trainer.max_epochs=3", "--ckpt_path=run/last.ckpt")[0] == 0
    assert load_model("run/model.safetensors").info.training["steps"] == 6
    assert "net-wl1" in wtv("reconstruct", "scan.h5", "-o", "out.npy", "--model", "run/model.safetensors")[1]


@pytest.mark.parametrize(
    "config",
    [path for path in sorted((ROOT / "configs").rglob("*.yaml")) if "model:" in path.read_text()],
    ids=lambda path: path.stem,
)
def test_every_training_config_parses(wtv, config):
    firsts = [f"--config={config.parent / name}" for name in re.findall(r"after (\S+\.yaml)", config.read_text())]
    status, output, _ = wtv("fit", *firsts, "--config", config, "--print_config")
    assert status == 0
    assert yaml.safe_load(output)["model"].items() >= yaml.safe_load(config.read_text())["model"].items()


def test_demo_ranks_the_methods_and_draws_them(wtv):
    status, output, _ = wtv("demo")
    errors = {line.split()[0]: float(line.split()[1]) for line in output.splitlines()[2:5]}
    assert status == 0
    assert errors["Ψ-Wℓ1"] < 0.6 * errors["TV"] < 0.2 * errors["FBP"]
    assert Path("wtv-demo/demo.png").stat().st_size > 50_000


def test_help_lists_every_method():
    assert set(METHODS) <= set(HELP["method"].replace(",", "").replace(".", "").split())
