import pytest
import torch

from tests.helpers import distance
from wtv_torch.kernels.native.convolution import add_widened, rectified_convolution
from wtv_torch.networks import ResidualUNet


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 7, 13, 27), (3, 48, 16, 20)])
@pytest.mark.parametrize("threads", [1, 2])
def test_values_and_gradients_are_torchs(shape, threads):
    given = [torch.randn(each, requires_grad=True) for each in (shape, (32, shape[1], 3, 3), (32,))]
    expected = torch.conv2d(*given, padding=1).relu()
    # Where a value is next to 0, rounding decides on which side.
    weights = torch.randn_like(expected) * (expected > 1e-3)
    torch.set_num_threads(threads)
    try:
        found = rectified_convolution(*given)
        gradients = torch.autograd.grad(found, given, weights)
    finally:
        torch.set_num_threads(1)
    for own, theirs in zip(
        (found, *gradients), (expected, *torch.autograd.grad(expected, given, weights)), strict=True
    ):
        assert distance(own.detach(), theirs.detach()) < 1e-5


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 24, 5, 29)])
def test_the_transposed_convolution_is_torchs(shape):
    images, weight, bias = (torch.randn(each) for each in (shape, (shape[1], 32, 2, 2), (32,)))
    widened = torch.conv_transpose2d(images, weight, bias, stride=2)
    skip = torch.randn_like(widened)
    assert distance(add_widened(skip.clone(), images, weight, bias), skip + widened) < 1e-5


def test_the_network_has_the_same_second_derivatives_in_both_precisions():
    network, images = ResidualUNet([16, 16]), torch.rand(1, 1, 8, 8)
    torch.nn.init.normal_(network.head.weight)

    def curvature(images):
        (slope,) = torch.autograd.grad(network(images.requires_grad_(), 1.0).square().sum(), images, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), network.down[0][0].weight)[0]

    quick = curvature(images.clone())
    network.double()
    assert distance(quick, curvature(images.double())) < 1e-4
