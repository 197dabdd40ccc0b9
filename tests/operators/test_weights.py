import numpy as np
import pytest
import scipy.ndimage
import torch

from tests.helpers import difference_matrices, distance
from wtv_torch import (
    InputError,
    edge_field,
    gradient,
    weight_map,
)
from wtv_torch.operators.weights import contour_edges, gaussian_weights


def test_weights_follow_their_formulas():
    guess, eta = torch.rand(2, 5, 6, dtype=torch.float64), np.array([[0.02], [0.5]])
    squared = sum((guess.flatten(1).numpy() @ matrix.T) ** 2 for matrix in difference_matrices(5, 6))
    assert (
        distance(weight_map(guess, torch.tensor(eta[:, 0])).flatten(1), (eta / np.sqrt(eta**2 + squared)) ** 0.7)
        < 1e-12
    )
    assert distance(gaussian_weights(guess, torch.tensor(0.5)).flatten(1), np.exp(-squared / 0.25)) < 1e-12


@pytest.mark.parametrize("p", [0, 0.3, 1])
def test_the_edge_field_lies_along_the_gradient_and_weighs_it_as_the_weight_map_does(p):
    guess, eta = torch.rand(2, 5, 6, dtype=torch.float64), torch.tensor([0.1, 0.5])
    field, slope = edge_field(guess, eta, p), gradient(guess)
    assert distance((1 + field.square().sum(1)).rsqrt(), weight_map(guess, eta, p)) < 1e-12
    torch.testing.assert_close((field * slope).sum(1), field.norm(dim=1) * slope.norm(dim=1))


@pytest.mark.parametrize("function", [weight_map, edge_field])
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"p": 1.5}, r"p must lie in \[0, 1\]"),
        ({"eta": 0}, "eta must be finite and positive"),
        ({"eta": torch.ones(3)}, "one a slice"),
        ({"guess": torch.full((2, 2), torch.nan)}, "NaN"),
    ],
)
def test_bad_weight_arguments_are_named(function, arguments, cause):
    with pytest.raises(InputError, match=cause):
        function(**{"guess": torch.rand(2, 4, 4), "eta": 0.1} | arguments)


def test_contours_are_the_leading_axis_of_the_structure_tensor():
    image = torch.rand(12, 14, dtype=torch.float64)
    slope = gradient(image).numpy() / 0.2
    tensor = scipy.ndimage.gaussian_filter(slope[:, None] * slope, (0, 0, 1.5, 1.5), mode="nearest", radius=5)
    values, vectors = np.linalg.eigh(tensor.transpose(2, 3, 0, 1))
    field = contour_edges(image, torch.tensor(0.2, dtype=torch.float64), 0.0, 1.5).permute(1, 2, 0).numpy()
    assert distance(np.abs((field * vectors[..., 1]).sum(-1)), np.sqrt(values[..., 1] - values[..., 0])) < 1e-5
    assert np.abs((field * vectors[..., 0]).sum(-1)).max() < 1e-4
