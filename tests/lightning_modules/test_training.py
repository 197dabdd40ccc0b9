import gc

import lightning
import numpy as np
import pytest
import torch

from lightning_modules import ExportModel, ImageDataModule, MeasuredDataModule, ReconstructionModule, TrainingModule
from tests.helpers import distance, small_scan
from tests.io.dicom_files import write_dicom
from wtv_torch import (
    InputError,
    Measurement,
    load_model,
    random_phantoms,
    reconstruct,
    relative_error,
    solve,
    weight_map,
)
from wtv_torch.io import write_scan
from wtv_torch.networks import ResidualUNet

CPU = torch.device("cpu")


def trainer(**options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(**quiet | {"max_epochs": 1, "num_sanity_val_steps": 0, "devices": 1} | options)


def phantoms(steps, **options):
    return ImageDataModule(size=32, views=10, batch_size=4, validation_images=8, steps_per_epoch=steps, **options)


@pytest.mark.parametrize(
    ("options", "metric", "precision"),
    [
        ({"loss": "image", "batch_norm": True}, "val_re", "32-true"),
        ({"loss": "gradient"}, "val_gradient_re", "32-true"),
        ({"loss": "combined", "inputs": "tv", "optimizer": "muon", "reuse": 4, "crop_size": 24}, "val_re", "32-true"),
        ({"inputs": "tv", "optimizer": "muon", "reuse": 8, "passes": 2}, "val_re", "32-true"),
        ({"loss": "image", "optimizer": "muon"}, "val_re", "bf16-mixed"),
    ],
)
def test_training_lowers_the_validation_error(options, metric, precision):
    module, data = TrainingModule(channels=[8, 8], learning_rate=0.01, **options), phantoms(80)
    run = trainer(precision=precision)
    before = run.validate(module, data, verbose=False)[0]
    run.fit(module, data)
    assert set(before) == {"val_re", "val_psnr", "val_ssim", "val_gradient_re"}
    assert run.validate(module, data, verbose=False)[0][metric] < 0.95 * before[metric]


def test_a_small_pool_is_reused_as_often_as_a_large_one(monkeypatch):
    data, simulated = phantoms(24), []
    measure = data.measure
    monkeypatch.setattr(data, "measure", lambda *arguments: simulated.append(arguments) or measure(*arguments))
    module = TrainingModule(channels=[4], reuse=8, pool_size=data.batch_size)
    trainer(limit_val_batches=0).fit(module, data)
    assert len(simulated) == 3


def test_export_tunes_parameters_that_beat_the_general_rule(tmp_path):
    data = phantoms(20, noise=0.03)
    export = ExportModel(str(tmp_path / "m.safetensors"))
    trainer(callbacks=[export]).fit(TrainingModule("gradient", channels=[4, 4]), data)
    model, scan = load_model(export.path), data.validation_batch(0, CPU)
    assert (model.info.loss, model.info.training["steps"], model.info.training["noise"]) == ("gradient", 20, [0.03])
    tuned = reconstruct(scan.projector, scan.sinogram, model=model).image
    model.info.rules.clear()
    general = reconstruct(scan.projector, scan.sinogram, model=model).image
    assert relative_error(tuned, scan.reference).mean() < relative_error(general, scan.reference).mean()


@pytest.mark.parametrize("augmentation", ["flips", "anatomy"])
def test_training_scans_are_fresh_and_validation_scans_are_not(augmentation):
    data = phantoms(1, augmentation=augmentation, noise=[0.01, 0.02])
    data.setup()
    first, second = (data.measure([9] * 4, CPU, None) for _ in range(2))
    assert not torch.equal(first.reference, second.reference)
    levels = relative_error(first.sinogram, first.projector(first.reference))
    assert ((levels > 0.0099) & (levels < 0.0201)).all()
    assert torch.equal(data.validation_batch(1, CPU).sinogram, data.validation_batch(1, CPU).sinogram)
    assert not set(data.training_indices) & set(data.validation_indices)


def test_no_patient_and_no_copy_is_on_both_sides_or_in_the_model(tmp_path):
    images = (1000 * random_phantoms(12, 16).numpy()).round() + 12
    (tmp_path / "scans").mkdir()
    for index, image in enumerate([*images, images[0]]):
        write_dicom(tmp_path / f"scans/{index}.dcm", image, height=index, patient=f"patient-id-{index // 3}")
    data = ImageDataModule(str(tmp_path / "scans"), size=16, views=8, validation_fraction=0.5, validation_images=6)
    run = trainer(
        default_root_dir=tmp_path / "run",
        enable_checkpointing=True,
        logger=True,
        callbacks=[ExportModel(tuning_batches=0)],
    )
    run.fit(TrainingModule(channels=[2]), data)
    training, validation = ({index // 3 for index in side} for side in (data.training_indices, data.validation_indices))
    assert (len(training), len(validation), len(training | validation)) == (2, 2, 4)
    written = [path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()]
    assert len(written) >= 3
    assert not any(b"patient-id" in raw or b"Secret" in raw for raw in written)


def test_one_patient_cannot_be_split(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((8, 8)))
    with pytest.raises(InputError, match="validation needs another"):
        ImageDataModule(str(tmp_path), size=8).setup()


def test_training_on_measured_scans_needs_no_ground_truth(tmp_path):
    projector, truth, sinogram = small_scan(12, views=64)
    for name, part in ("a.h5", sinogram[:8]), ("b.h5", sinogram[8:]):
        write_scan(tmp_path / name, projector.geometry, [{"sinogram": part}])
    data = MeasuredDataModule([str(tmp_path / "a.h5"), str(tmp_path / "b.h5")], every=8, steps_per_epoch=60)
    module = TrainingModule(channels=[8, 8], learning_rate=0.01)
    trainer().fit(module, data)
    scan = data.validation_batch(0, CPU)
    assert scan.sinogram.shape == (4, 8, 64)
    assert distance(module.model.guess(scan), truth[8:]) < 0.8 * distance(scan.fbp(), truth[8:])


def test_memory_is_flat_over_twenty_steps_through_the_solver():
    projector, truth, sinogram = small_scan()
    network = ResidualUNet([4])
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    losses, live = [], []
    for step in range(20):
        weights = weight_map(network(projector.adjoint(sinogram)[:, None] / 300)[:, 0], 0.1)
        loss = (solve(projector, sinogram, 1.0, weights, max_iterations=15, tolerance=0).image - truth).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        if step in (2, 19):
            gc.collect()
            live.append(sum(item.numel() for item in gc.get_objects() if type(item) is torch.Tensor))
    assert live[1] <= live[0]
    assert losses[-1] < losses[0]


def test_reconstruction_module_predicts_and_scores_as_the_library_does():
    projector, truth, sinogram = small_scan(5)
    expected = reconstruct(projector, sinogram, model="phantom").image
    module = ReconstructionModule(projector.geometry, model="phantom")
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(sinogram, truth), batch_size=2)
    assert distance(torch.cat([result.image for result in trainer().predict(module, loader)]), expected) < 1e-3
    scores = trainer().test(module, loader, verbose=False)[0]
    assert scores["test_re"] == pytest.approx(float(relative_error(expected, truth).mean()), rel=1e-2)
    assert trainer().test(ReconstructionModule(method="tv"), phantoms(1), verbose=False)[0]["test_re"] < 0.3


def test_training_data_can_be_fair_and_faulty():
    def batch(**options):
        data = ImageDataModule(size=32, views=20, noise=0.0, validation_images=2, batch_size=2, **options)
        data.setup()
        scan = data.validation_batch(0, torch.device("cpu"))
        return scan, relative_error(scan.projector(scan.reference), scan.sinogram)

    assert batch()[1].max() < 1e-6
    (scan, fair), (_, faulty) = batch(fair=True), batch(fair=True, faults={"hardening": 0.6, "gains": 0.1})
    assert scan.reference.shape == (2, 32, 32)
    assert scan.error is not None
    assert 1e-3 < fair.mean() < 0.7 * faulty.mean()
    with pytest.raises(InputError, match="did you mean 'blur'"):
        batch(faults={"blurr": 1})


def test_a_mixture_trains_a_model_that_is_told_the_error_and_keeps_patients_apart(wtv, tmp_path):
    for patient in range(4):
        (tmp_path / f"images/{patient}").mkdir(parents=True)
        np.save(f"images/{patient}/slice.npy", random_phantoms(1, 32, patient)[0].numpy())
    flags = ["--data.sources={generated: 1, images: 2}", "--data.sizes=[24,32]", "--data.batch_size=2"]
    flags += ["--data.steps_per_epoch=3", "--data.validation_images=2", "--trainer.max_epochs=1"]
    flags += ["--model.channels=[4,4]", "--model.inputs=tv+error", "--model.passes=2", "--model.crop_size=16"]
    assert wtv("fit", *flags, "--export.tuning_batches=0")[0] == 0
    model = load_model("runs/model/model.safetensors")
    assert (model.network.inputs, model.info.training["training_images"]) == (6, 3)

    projector, _, sinogram = small_scan(1)
    told = [
        model.inputs(Measurement(projector, sinogram, error=torch.tensor([error])))[0, 4, 0, 0] for error in (0.0, 2.0)
    ]
    assert told[1] > told[0]
    guesses = [model.guess(Measurement(projector, scale * sinogram)) / scale for scale in (1, 50)]
    assert distance(*guesses) < 1e-3
