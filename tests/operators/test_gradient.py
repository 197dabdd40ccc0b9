import numpy as np
import pytest
import torch

from tests.helpers import dense, difference_matrices
from wtv_torch import (
    gradient,
    gradient_adjoint,
)


@pytest.mark.parametrize("shape", [(4, 5), (1, 3), (1, 1)])
def test_gradient_and_adjoint_are_the_difference_matrix_and_its_transpose(shape):
    matrix = torch.from_numpy(np.vstack(difference_matrices(*shape)))
    assert torch.equal(dense(gradient, shape), matrix)
    assert torch.equal(dense(gradient_adjoint, (2, *shape)), matrix.T)
