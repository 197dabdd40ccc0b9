import pytest
import safetensors.torch
import torch

from tests.helpers import distance, small_scan
from wtv_torch import (
    FanBeamGeometry,
    InputError,
    Measurement,
    Projector,
    load_model,
    reconstruct,
    relative_error,
    simulate,
    solve,
)
from wtv_torch.networks import Model, ModelInfo, ResidualUNet, combined_loss, gradient_loss, image_loss, save_model
from wtv_torch.networks.storage import SHIPPED
from wtv_torch.simulation.objects import random_object


def scrambled(network):
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    return network.eval()


@pytest.mark.parametrize("shape", [(1, 1), (5, 37), (32, 32)])
def test_any_size_and_any_intensity(shape):
    network, images = scrambled(ResidualUNet([4, 6, 8])), torch.rand(2, 1, *shape)
    output = network(images)
    assert distance(output, images) > 1e-3
    scales = torch.tensor([1e-4, 1e4]).view(2, 1, 1, 1)
    assert distance(network(images * scales) / scales, output) < 1e-4
    assert not network(0 * images).any()


def test_losses_follow_their_formulas():
    output, truth = torch.tensor([[0.0, 3.0], [4.0, 3.0]]), torch.tensor([[1.0, 1.0], [1.0, 1.0]])
    assert float(image_loss(output, truth)) == pytest.approx((1 + 4 + 9 + 4) / 4)
    assert float(gradient_loss(output, truth)) == pytest.approx((25 + 0 + 1 + 0) / 4)
    assert float(combined_loss(output, truth)) == pytest.approx(18 / 4 + 26 / 16)
    assert float(gradient_loss(7 - output, output)) == 0


def test_gradient_loss_has_finite_gradients_on_a_flat_image():
    flat = torch.ones(8, 8, requires_grad=True)
    gradient_loss(flat, torch.rand(8, 8)).backward()
    assert flat.grad.isfinite().all()


def test_a_model_file_round_trips(tmp_path):
    model = Model(ModelInfo((4, 8), batch_norm=True, loss="gradient", training={"views": [45]}))
    scrambled(model.network)
    save_model(model, tmp_path / "m.safetensors")
    assert load_model(tmp_path / "m.safetensors").info == model.info
    projector, _, sinogram = small_scan(dtype=torch.float64)
    images = [reconstruct(projector, sinogram, "net", given).image for given in (model, tmp_path / "m.safetensors")]
    assert images[0].dtype == torch.float64
    torch.testing.assert_close(*images, rtol=0, atol=1e-14)


@pytest.mark.parametrize(("before", "after"), [(1, 2), (2, 1)])
def test_a_network_starts_from_one_with_other_passes_and_its_first_guess_is_the_same(before, after):
    projector, _, sinogram = small_scan()
    old, new = (Model(ModelInfo((4, 8), inputs="tv", passes=passes)) for passes in (before, after))
    new.network.start_from(scrambled(old.network))
    first = [model.network(next(model.inputs_by_pass(Measurement(projector, sinogram)))) for model in (old, new)]
    assert distance(*first) < 1e-5


@pytest.mark.parametrize("options", [{"inputs": "fbp"}, {"inputs": "tv", "loss": "gradient"}])
def test_passes_need_a_guess_that_is_an_image(options):
    with pytest.raises(InputError, match="more than one pass needs"):
        Model(ModelInfo(passes=2, **options))


def test_bad_model_files_are_named(tmp_path):
    path = tmp_path / "m.safetensors"
    path.write_bytes((SHIPPED / "chest.safetensors").read_bytes()[:-100])
    with pytest.raises(InputError, match=r"m\.safetensors: damaged"):
        load_model(path)
    safetensors.torch.save_file({"a": torch.ones(1)}, path)
    with pytest.raises(InputError, match="not a wtv model"):
        load_model(path)
    safetensors.torch.save_file({"a": torch.ones(1)}, path, {"format": "wtv-model", "version": "99"})
    with pytest.raises(InputError, match="upgrade wtv"):
        load_model(path)


@pytest.mark.parametrize("name", ["chest", "phantom"])
def test_shipped_models_are_small_and_tuned(name):
    assert (SHIPPED / f"{name}.safetensors").stat().st_size < 3e6
    assert set(load_model(name).info.rules) == {"net-wl1", "net-directional"}


def test_later_passes_improve_the_guess():
    projector, truth, sinogram = small_scan(size=128, views=20)
    model = load_model("phantom")
    first, *_, last = map(model.network, model.inputs_by_pass(Measurement(projector, sinogram)))
    assert distance(last[:, 0], truth) < 0.9 * distance(first[:, 0], truth)


@pytest.mark.parametrize(("views", "is_sparse"), [(32, False), (8, True)])
def test_a_network_that_is_told_the_error_has_its_guess_of_a_sparse_scan_corrected_for_longer(views, is_sparse):
    projector, truth, sinogram = small_scan(size=128, views=views)
    # Untrained networks change nothing, so the correction alone tells these two apart.
    told, untold = (
        Model(ModelInfo((4, 8), inputs=inputs, passes=2)).guess(Measurement(projector, sinogram))
        for inputs in ("tv+error", "tv")
    )
    assert distance(told, truth) < distance(untold, truth) if is_sparse else torch.equal(told, untold)


def test_a_wider_network_starts_out_as_the_one_that_it_grew_from():
    narrow, wide = ResidualUNet([3, 5], inputs=2), ResidualUNet([8, 6], inputs=4)
    torch.nn.init.normal_(narrow.head.weight)
    wide.start_from(narrow)
    images = torch.rand(2, 4, 12, 12)
    assert distance(wide(images), narrow(images[:, :2])) < 1e-5
    wide(images).sum().backward()
    assert wide.head.weight.grad[0, 3:].any()


def test_the_default_beats_tv_at_its_best_on_objects_that_the_projector_did_not_make():
    geometry = FanBeamGeometry.standard(96, 20)
    scan = simulate(geometry, torch.stack([random_object(192) for _ in range(8)]), 0.005, fair=True)
    projector, sinogram, truth = Projector(geometry), scan["sinogram"], scan["reference"]
    lam = reconstruct(projector, sinogram, "tv", check=False).lam
    tv = [relative_error(solve(projector, sinogram, factor * lam).image, truth) for factor in (0.25, 0.5, 1, 2, 4)]
    own = relative_error(reconstruct(projector, sinogram, check=False).image, truth)
    ratios = own / torch.stack(tv).amin(0)
    assert ratios.mean() < 0.93
    assert ratios.max() < 1.05


def test_a_large_image_is_guessed_in_bands_with_no_seam(monkeypatch):
    model, inputs = load_model("general"), torch.rand(1, 7, 601, 40)
    whole = model.from_inputs(inputs)
    monkeypatch.setattr("wtv_torch.networks.model.BAND_PIXELS", 1)
    assert model.working_bytes((6010, 40), inputs.device) == model.working_bytes((601, 40), inputs.device)
    torch.testing.assert_close(model.from_inputs(inputs), whole, atol=1e-4, rtol=1e-4)
