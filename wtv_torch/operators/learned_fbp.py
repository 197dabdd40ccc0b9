"""How FBP changes with learned angles or vectors, to first order. The values here change nothing."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import Geometry, VectorGeometry
from wtv_torch.geometry.coverage import scanned_arc
from wtv_torch.geometry.rays import shadow_maps

STEP = 1e-6
"""Of the central differences, in radians or in cells. The tables are float64."""


def learned_maps(geometry: Geometry, detector: Callable[[Geometry], Geometry]) -> Tensor:
    """Zeros to add to the `shadow_maps` of this geometry on that detector. Each view's depend on its own pose alone."""
    return _linearised(geometry, lambda each: shadow_maps(detector(each)))


def learned_shares(geometry: Geometry) -> Tensor:
    """Ones to multiply each view's weight by: it stands for half of the gaps to its neighbours."""
    arc, own = scanned_arc(geometry), np.array(geometry.angles)
    turns = _linearised(geometry, lambda each: (each.angles - own + np.pi) % (2 * np.pi))
    order = torch.from_numpy(arc.positions.argsort()).to(turns.device)
    gaps = turns[order].diff()
    last = (-gaps.sum() if arc.is_full_turn else gaps.sum() / max(len(gaps), 1))[None]
    changes = (torch.cat([last, gaps]) + torch.cat([gaps, last]))[order.argsort()] / 2
    return 1 + changes / turns.new_tensor(arc.shares)


def _linearised(geometry: Geometry, table: Callable[[Geometry], np.ndarray]) -> Tensor:
    assert geometry.learned is not None
    learned = geometry.learned.double().reshape(geometry.views, -1)
    poses = np.array(geometry.learned.tolist())
    step = STEP * (geometry.detector_spacing if isinstance(geometry, VectorGeometry) else 1)
    nudges = step * np.eye(learned.shape[1]).reshape(-1, *poses.shape[1:])
    slopes = [(table(geometry.with_poses(poses + each)) - table(geometry.with_poses(poses - each))) for each in nudges]
    return torch.einsum("kv...,vk->v...", learned.new_tensor(np.array(slopes) / (2 * step)), learned - learned.detach())
