"""Training as Lightning's users write it."""

from dataclasses import replace

import lightning
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_modules import ExportModel, ImageDataModule, MeasuredDataModule, ReconstructionModule, TrainingModule
from tests.helpers import distance, small_scan, turn
from tests.scanner import GEOMETRY, PHOTONS, counted, depths, noisy, shifted, truth
from wtv_torch import InputError, Projector, load_model, random_phantoms, reconstruct

K, IMAGES, SINOGRAMS = small_scan(8, 16, 10)


class Small(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Conv2d(1, 1, 3, padding=1)

    def forward(self, images):
        return self.layer(images)


def trainer(**options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(accelerator="cpu", **quiet | options)


def test_plain_pairs_train_a_compiled_network_with_any_loss_and_optimiser(tmp_path):
    network, path, loader = Small(), tmp_path / "own.safetensors", DataLoader(TensorDataset(SINOGRAMS, IMAGES), 4)
    own = {"loss": nn.L1Loss(), "optimizer": lambda parameters: torch.optim.SGD(parameters, 0.05, momentum=0.8)}
    module = TrainingModule(geometry=K.geometry, network=torch.compile(network, backend="eager"), **own)
    before = distance(module(K, SINOGRAMS), IMAGES)
    trainer(max_epochs=15, check_val_every_n_epoch=15, callbacks=[ExportModel(str(path), tuning_batches=1)]).fit(
        module, loader, loader
    )
    loaded = load_model(path, Small())
    assert loaded.info.network["class_path"].endswith(".Small")
    assert "net-wl1" in loaded.info.rules
    torch.testing.assert_close(loaded(K, SINOGRAMS), module(K, SINOGRAMS))
    assert distance(loaded(K, SINOGRAMS), IMAGES) < 0.5 * before


def test_a_compiled_module_trains_as_the_plain_one_does():
    found = []
    for prepared in lambda module: module, lambda module: torch.compile(module, backend="eager"):
        torch.manual_seed(0)
        module = TrainingModule(channels=[4, 4], geometry=K.geometry)
        trainer(max_steps=2).fit(prepared(module), DataLoader(TensorDataset(SINOGRAMS, IMAGES), 4))
        found.append(module.model.network.head.weight)
    assert found[0].any()
    torch.testing.assert_close(*found)


def test_geometries_ride_in_a_batch():
    geometries = [replace(K.geometry, angles=turn(10, 180, 5 * index)) for index in range(4)]
    sinograms = Projector(geometries)(IMAGES[:4])
    names = "sinogram", "reference", "geometry"
    loader = DataLoader(
        [dict(zip(names, each, strict=True)) for each in zip(sinograms, IMAGES[:4], geometries, strict=True)], 4
    )
    (result,) = trainer().predict(ReconstructionModule(method="cgls"), loader)
    torch.testing.assert_close(result.image[3], reconstruct(Projector(geometries[3]), sinograms[3], "cgls").image)
    trainer(max_steps=1).fit(module := TrainingModule(channels=[4]), loader, loader)
    assert module.model.network.head.weight.any()


@pytest.mark.parametrize(
    ("batch", "words"),
    [(SINOGRAMS, "pairs"), ({"y": SINOGRAMS}, "no 'sinogram'"), ((SINOGRAMS, IMAGES, IMAGES), "a batch is")],
)
def test_a_batch_that_cannot_train_is_named(batch, words):
    with pytest.raises(InputError, match=words):
        TrainingModule(channels=[4], geometry=K.geometry).measurements(batch)


@pytest.mark.parametrize("images", [IMAGES, TensorDataset(IMAGES[:, None])], ids=["tensor", "dataset"])
def test_a_data_module_takes_tensors_and_yields_them(images):
    data = ImageDataModule(images, views=10, noise=0, augmentation="none", batch_size=2, validation_images=2)
    batch, held_out = next(iter(data.train_dataloader())), next(iter(data.val_dataloader()))
    torch.testing.assert_close(batch["sinogram"], Projector(batch["geometry"])(batch["reference"]))
    assert min(distance(batch["reference"][0], each) for each in IMAGES[:7]) < 1e-6
    torch.testing.assert_close(held_out["reference"][0], IMAGES[7])
    assert batch.to("meta")["sinogram"].is_meta


def test_fine_tuning_a_shipped_model_is_one_flag_and_keeps_its_method(wtv):
    brief = (
        "--data.size=32 --data.steps_per_epoch=1 --data.batch_size=1 --data.validation_images=1 --trainer.max_epochs=1"
    )
    assert wtv("fit", "--model.initial_model", "general", "--export.tuning_batches=0", *brief.split())[0] == 0
    projector, sinogram = Projector(GEOMETRY), noisy()
    tuned, shipped = (
        reconstruct(projector, sinogram, model=each) for each in ("runs/model/model.safetensors", "general")
    )
    assert tuned.eta is None
    assert 0 < distance(tuned.image, shipped.image) < 0.02


@pytest.mark.parametrize("name", ["general", "unrolled"])
def test_a_loaded_model_is_called_on_a_projector_and_a_sinogram(name):
    (projector, images, sinogram), model = small_scan(2), load_model(name)
    guess = model(projector, sinogram[:, None])
    assert (
        distance(guess[:, 0], reconstruct(projector, sinogram, "net", name).image)
        < 0.02
        < distance(guess[:, 0], images)
    )
    guess.sum().backward()
    assert any(each.grad is not None for each in model.parameters())
    with pytest.raises(InputError, match=r"model\(K, y\)"):
        model(random_phantoms(1, 32))


def test_measured_scans_are_calibrated_before_they_become_targets():
    counts = counted(depths(shifted(6.0)).expand(3, -1, -1))
    keys = {key: each for key, each in GEOMETRY.as_dict().items() if key != "detector_offset"}
    data = MeasuredDataModule([counts], geometry=keys, every=3, settings={"flat": PHOTONS}, target_iterations=40)
    batch = next(iter(data.train_dataloader()))
    assert (data.training_indices, data.validation_indices) == ([0, 1], [2])
    assert batch["geometry"].detector_offset == pytest.approx(6.6, abs=0.1)
    assert distance(batch["reference"][0], truth()) < 0.08
