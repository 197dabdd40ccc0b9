import sys

import pytest
import torch

from lightning_modules import TrainingModule
from tests.helpers import small_scan
from wtv_torch import InputError, load_model, reconstruct_scan
from wtv_torch.networks import Model, ModelInfo, save_model

SOURCE = """
from torch import nn

class Tiny(nn.Module):
    def __init__(self, width: int):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(1, width, 3, padding=1), nn.Tanh(), nn.Conv2d(width, 1, 1))

    def forward(self, images):
        return images + self.layers(images)
"""


@pytest.mark.parametrize("loss", ["image", "gradient"])
def test_a_network_trains_by_its_class_path_and_opens_only_when_it_is_named(wtv, tmp_path, monkeypatch, loss):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / f"mine_{loss}.py").write_text(SOURCE)
    name, file = f"mine_{loss}.Tiny", "runs/model/model.safetensors"
    flags = [f"--model.network={name}", "--model.network.width=3", f"--model.loss={loss}", "--data.size=16"]
    flags += ["--data.views=8", "--data.steps_per_epoch=3", "--trainer.max_epochs=1", "--export.tuning_batches=0"]
    assert wtv("fit", *flags)[0] == 0
    del sys.modules[f"mine_{loss}"]
    with pytest.raises(InputError, match=f"may import nothing.*--network {name}"):
        load_model(file)
    assert f"mine_{loss}" not in sys.modules

    stored = torch.load("runs/model/last.ckpt", weights_only=True)["state_dict"]
    assert torch.equal(
        load_model(file, name).network.module.layers[0].weight, stored["model.network.module.layers.0.weight"]
    )
    projector, truth, sinogram = small_scan(1, size=20, views=14)
    result = reconstruct_scan(sinogram, geometry=projector.geometry, model=file, network=name)
    assert (result.method, result.image.shape) == ("net-wl1", truth.shape)
    for wrong, words in (
        ("os.system", "no subclass"),
        ("nowhere.Net", "cannot be imported"),
        (torch.nn.ReLU(), "do not fit"),
    ):
        with pytest.raises(InputError, match=words):
            load_model(file, wrong)


def test_an_instance_is_saved_and_scales_with_its_input(tmp_path):
    save_model(
        TrainingModule(inputs="tv", network=torch.nn.Conv2d(2, 1, 3, padding=1)).model, tmp_path / "a.safetensors"
    )
    network, images = (
        load_model(tmp_path / "a.safetensors", torch.nn.Conv2d(2, 1, 3, padding=1)).network,
        torch.rand(2, 2, 9, 21),
    )
    torch.testing.assert_close(network(50 * images), 50 * network(images), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("module", "words"), [(torch.nn.Conv2d(3, 1, 1), "must take 1 channels"), (torch.nn.Conv2d(1, 2, 1), "must answer")]
)
def test_a_network_of_the_wrong_form_is_named(module, words):
    with pytest.raises(InputError, match=words):
        Model(ModelInfo(), module).network(torch.rand(1, 1, 8, 8))
