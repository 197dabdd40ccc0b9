import pytest
import skimage.metrics
import torch

from wtv_torch import (
    psnr,
    random_phantoms,
    relative_error,
    ssim,
)


def test_metrics_match_scikit_image_slice_by_slice():
    truth = random_phantoms(2, 48)
    images = truth + torch.tensor([0.02, 0.2])[:, None, None] * torch.randn_like(truth)
    for index, (image, reference) in enumerate(zip(images.numpy(), truth.numpy(), strict=True)):
        expected = skimage.metrics.structural_similarity(
            image, reference, data_range=1, gaussian_weights=True, use_sample_covariance=False
        )
        with torch.autocast("cpu", torch.bfloat16):
            assert float(ssim(images, truth, 1)[index]) == pytest.approx(expected, abs=1e-4)
        expected = skimage.metrics.peak_signal_noise_ratio(reference, image, data_range=1)
        assert float(psnr(images, truth, 1)[index]) == pytest.approx(expected, abs=1e-3)
        expected = skimage.metrics.peak_signal_noise_ratio(
            reference, image, data_range=reference.max() - reference.min()
        )
        assert float(psnr(0.02 * images, 0.02 * truth)[index]) == pytest.approx(expected, abs=1e-3)
        expected = skimage.metrics.normalized_root_mse(reference, image)
        assert float(relative_error(images, truth)[index]) == pytest.approx(expected, rel=1e-4)


def test_ssim_survives_convolutions_that_round_as_tf32_does(monkeypatch):
    def rounded(tensor):
        return (tensor.view(torch.int32) & -(2**13)).view(torch.float32) if tensor.dtype == torch.float32 else tensor

    truth = torch.full((32, 32), 0.9)
    image = truth + 0.003 * torch.randn(32, 32)
    expected, convolve = ssim(image, truth), torch.nn.functional.conv2d
    monkeypatch.setattr(torch.nn.functional, "conv2d", lambda x, w, **rest: convolve(rounded(x), rounded(w), **rest))
    assert ssim(image, truth) == expected
    assert expected.dtype == torch.float32
