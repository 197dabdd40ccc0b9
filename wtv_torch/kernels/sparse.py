"""Projection by a stored sparse matrix: any device and no compiler, while the matrix fits in memory."""

import math
import os
import warnings

import scipy.sparse
import torch
from torch import Tensor

from wtv_torch.core.errors import BackendError
from wtv_torch.core.memory import free_memory
from wtv_torch.geometry import Geometry
from wtv_torch.kernels.base import Backend, tile_pairs
from wtv_torch.kernels.streaming import StreamingBackend

DEFAULT_BUDGET_MIB = 768
SHARE_OF_A_GPU = 1 / 3
"""Of its free memory. On a GPU the next backend is far slower than on a CPU."""


class SparseBackend(Backend):
    """Keeps K and its transpose in CSR form, since products with a transposed CSR matrix are slow."""

    name = "sparse"

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(geometry, device, dtype)
        if device.type not in ("cpu", "cuda"):
            raise BackendError(f"torch has no sparse matrix product on {device.type}")
        needed = _matrix_bytes(geometry, dtype) / 2**20
        budget = matrix_budget_mib(device)
        if needed > budget:
            raise BackendError(f"its matrices need {needed:.0f} MiB, and WTV_MATRIX_BUDGET_MIB allows {budget:.0f}")
        matrix = _assemble(geometry, dtype)
        self.matrix, self.transpose = self._to_torch(matrix), self._to_torch(matrix.T.tocsr())

    def project(self, image: Tensor, out: Tensor) -> None:
        _multiply(self.matrix, image, out)

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        _multiply(self.transpose, sinogram, out)

    def _to_torch(self, matrix: scipy.sparse.csr_array) -> Tensor:
        offsets, indices = self.table(matrix.indptr, torch.int32), self.table(matrix.indices, torch.int32)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")
            return torch.sparse_csr_tensor(
                offsets, indices, self.table(matrix.data), matrix.shape, check_invariants=False
            )


def matrix_budget_mib(device: torch.device) -> float:
    if given := os.environ.get("WTV_MATRIX_BUDGET_MIB"):
        return float(given)
    return SHARE_OF_A_GPU * free_memory(device) / 2**20 if device.type == "cuda" else DEFAULT_BUDGET_MIB


def _multiply(matrix: Tensor, packed: Tensor, out: Tensor) -> None:
    for source, target in tile_pairs(packed, out):
        if source.shape[1] == 1:
            torch.mv(matrix, source[:, 0], out=target[:, 0])
        else:
            torch.addmm(target, matrix, source, beta=0, out=target)


def _matrix_bytes(geometry: Geometry, dtype: torch.dtype) -> float:
    crossings = min(
        geometry.cells_a_pixel * math.prod(geometry.image_shape), geometry.detector_count * max(geometry.image_shape)
    )
    entries = 2 * crossings * geometry.views
    return 2 * entries * (4 + dtype.itemsize)


def _assemble(geometry: Geometry, dtype: torch.dtype) -> scipy.sparse.csr_array:
    blocks = []
    for _, pixels, weights in StreamingBackend(geometry, torch.device("cpu"), dtype).matrix_rows():
        kept = weights != 0
        offsets = torch.nn.functional.pad(kept.sum(1).cumsum(0), (1, 0))
        arrays = weights[kept].numpy(), pixels[kept].int().numpy(), offsets.int().numpy()
        blocks.append(scipy.sparse.csr_array(arrays, shape=(len(pixels), math.prod(geometry.image_shape))))
    matrix = scipy.sparse.vstack(blocks, format="csr")
    matrix.sort_indices()
    return matrix
