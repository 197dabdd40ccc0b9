"""The operator norms that bound the step sizes."""

import hashlib

import torch
from torch import Tensor

from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.kernels.layout import lanes_last, unpack
from wtv_torch.operators.levels import small_side

SQUARINGS, REMEMBERED = 12, 256
THOROUGH, BRIEF = (16, 1.05), (8, 1.12)
"""Lanczos's steps, and the margin for approaching the largest eigenvalue from below. A large grid takes few."""


@torch.no_grad()
def squared_norm(backend: Backend, detector_filter: DetectorFilter, ray_scales: Tensor | None = None) -> Tensor:
    """An estimate from above of |K^T S H S K|, with S the (slices, views, cells) ray scales.

    Its shape is (slices, 1, 1), or (1, 1, 1) for a volume.
    """
    # One scan is solved several times under the same weights, and its norm costs as much as a short solve.
    # Comparing them makes the host wait for a GPU, which only a volume's norm is worth.
    if ray_scales is not None and backend.depth:
        known_filter, known_scales, norm = backend.constants.get("weighted", (None, None, None))
        if known_filter != detector_filter or ray_scales.is_meta or not torch.equal(known_scales, ray_scales):
            norm = _largest_eigenvalue(backend, detector_filter, backend.pack(ray_scales))[0]
            backend.constants["weighted"] = detector_filter, ray_scales.detach(), norm
        return norm
    if ray_scales is not None and ray_scales.is_cpu:
        return _once_a_slice(backend, detector_filter, ray_scales.detach().contiguous())
    if ray_scales is not None:
        return unpack(_largest_eigenvalue(backend, detector_filter, backend.pack(ray_scales)), len(ray_scales))
    if detector_filter not in backend.constants:
        with torch.inference_mode(False):
            ones = torch.ones(1, 1, 1, 1, dtype=backend.dtype, device=backend.device)
            backend.constants[detector_filter] = _largest_eigenvalue(backend, detector_filter, ones)[0]
    return backend.constants[detector_filter]


def _once_a_slice(backend: Backend, detector_filter: DetectorFilter, ray_scales: Tensor) -> Tensor:
    """Trials repeat a slice within a batch, and from one batch to the next."""
    keys = [(detector_filter, hashlib.sha256(each.data).digest()) for each in ray_scales.numpy()]
    known = backend.constants.get("slices' norms", {})
    if new := {key: place for place, key in enumerate(keys) if key not in known}:
        norms = _largest_eigenvalue(backend, detector_filter, backend.pack(ray_scales[list(new.values())]))
        known = known | dict(zip(new, unpack(norms, len(new)), strict=True))
        backend.constants["slices' norms"] = dict(list(known.items())[-REMEMBERED:])
    return torch.stack([known[key] for key in keys])


def _largest_eigenvalue(backend: Backend, detector_filter: DetectorFilter, scales: Tensor) -> Tensor:
    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((-3, -2, -1) if backend.depth else (-2, -1), keepdim=True)

    # Working in pixels keeps squares of squares within float32, whatever the unit of length.
    scales = scales / backend.geometry.pixel_size
    shape = backend.geometry.image_shape
    if "lanczos" not in backend.constants:
        noise = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu") + 0.1
        backend.constants["lanczos"] = backend.table((noise / noise.norm()).numpy())
    vector = backend.constants["lanczos"].expand(*scales.shape[:2], *shape)
    if backend.depth:
        vector = backend.pack(vector[0, :1].expand(backend.depth.slices, *shape)) / backend.depth.slices**0.5
    previous, coupling = torch.zeros_like(vector), scales.new_zeros(())
    diagonal, off_diagonal = [], []
    steps, margin = BRIEF if max(shape) > small_side(backend.depth) else THOROUGH
    for _ in range(min(steps, (vector if backend.depth else vector[0, 0]).numel())):
        filtered = scales * detector_filter(scales * backend.apply(lanes_last(vector), adjoint=False))
        product = backend.apply(lanes_last(filtered), adjoint=True) - coupling * previous
        diagonal.append(dot(product, vector))
        product = product - diagonal[-1] * vector
        coupling = dot(product, product).sqrt()
        off_diagonal.append(coupling)
        previous, vector = vector, product / coupling.clamp(min=1e-20)
    lower = torch.diag_embed(torch.cat(off_diagonal, -1)[..., :-1], offset=-1)
    largest = _largest_of(torch.diag_embed(torch.cat(diagonal, -1)) + lower + lower.mT)
    return margin * largest.clamp(min=1e-6) * backend.geometry.pixel_size**2


def _largest_of(matrix: Tensor) -> Tensor:
    """The largest eigenvalue of small symmetric matrices, from above, as the 2^SQUARINGS-th root of a power's norm.

    `eigvalsh` would make the host wait for a GPU, and some devices lack it.
    """
    logarithm = torch.zeros_like(matrix[..., 0, :1])
    for step in range(SQUARINGS + 1):
        size = torch.linalg.vector_norm(matrix, dim=(-2, -1), keepdim=True).clamp(min=1e-30)
        logarithm = logarithm + size[..., 0].log() / 2**step
        matrix = matrix / size
        matrix = (matrix[..., None] * matrix[..., None, :, :]).sum(-2)  # Not a matmul, which may run in TF32.
    return logarithm.exp()
