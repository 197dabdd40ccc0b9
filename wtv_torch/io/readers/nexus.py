"""NeXus: NXtomo, and the looser forms that keep its `image_key`."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from wtv_torch.core.errors import InputError, UnsettledError
from wtv_torch.io.contents import PROJECTIONS, Contents, angle_unit_of, length_mm, unit_mm
from wtv_torch.io.stack import Notes, StoredArray

PROJECTION, FLAT, DARK = 0, 1, 2
NEAR_SOURCE_MM = 5000
"""A source that is nearer than this is a laboratory's, and its beam is not parallel."""


def nexus_scan(path: Path, arrays: dict[str, StoredArray], named: StoredArray | None) -> Contents | None:
    """The scan, if the file has frames with an `image_key`, or with a `rotation_angle`."""
    markers = [name for name in arrays if name.rpartition("/")[2] in ("image_key", "rotation_angle")]
    if not markers or not (found := _frames(path, arrays, markers, named)):
        return None
    frames, entry = arrays[found], _entry(found)
    own = {name: array for name, array in arrays.items() if _entry(name) == entry and array.shape == frames.shape[:1]}

    def nearest(ending: str) -> np.ndarray | None:
        names = sorted(
            (name for name in own if name.endswith(ending)), key=lambda name: _folder(name) != _folder(found)
        )
        return own[names[0]].whole() if names else None

    keys = nearest("image_key")
    keys = np.zeros(frames.shape[0], int) if keys is None else keys
    # Views that are taken again at the end, to check the alignment, are marked only here.
    control = nearest("image_key_control")
    views = np.flatnonzero((keys == PROJECTION) & (True if control is None else control >= 0))
    flats, darks = np.flatnonzero(keys == FLAT), np.flatnonzero(keys == DARK)
    if not len(views):
        raise InputError("its image_key marks no frame as a projection")
    angles = _angle_name(own, views)

    def length(ending: str) -> float | None:
        lengths = (length_mm(path, arrays, name) for name in arrays if _entry(name) == entry and name.endswith(ending))
        return next(filter(None, lengths), None)

    cell_mm, doubts = length("sample/x_pixel_size") or length("x_pixel_size"), []
    for name, array in own.items():
        if re.search("sample/[xyz]_translation$", name) and array.dtype.kind in "fiu":
            moved, step = np.ptp(array.whole()[views]), unit_mm(path, name)
            # An encoder's last digit flickers while the stage stands still.
            if moved > 0 and (moved * step > 0.3 * cell_mm if step and cell_mm else True):
                doubts = [f"the sample moves between views ({name}), which wtv does not undo; edges will smear"]
    for axis in _flipped_axes(path, {name: array for name, array in arrays.items() if _entry(name) == entry}):
        frames = frames.flipped(axis)

    return Contents(
        replace(frames.frames(views), notes=Notes(warnings=tuple(doubts))),
        PROJECTIONS,
        angles=own[angles].frames(views) if angles else None,
        angle_unit=angle_unit_of(path, angles) if angles else None,
        flat=frames.frames(flats) if len(flats) else None,
        dark=frames.frames(darks) if len(darks) else None,
        kind="NeXus",
        flat_shares=_flat_shares(views, flats),
        cell_mm=cell_mm,
        is_parallel=(length("source/distance") or np.inf) > NEAR_SOURCE_MM,
    )


def _flipped_axes(path: Path, arrays: dict[str, StoredArray]) -> list[int]:
    """Those of the frames that the detector stores reversed: by the old flags, or by half turns about x, y or z."""
    turns = {}
    for name, array in arrays.items():
        if name.endswith(("x_flipped", "y_flipped")) and _is_true(array.whole()):
            turns["ry" if name.endswith("x_flipped") else "rx"] = True
        elif re.search("detector/transformations/r[xyz]$", name):
            half_turn = np.pi if angle_unit_of(path, name) == "rad" else 180
            turns[name[-2:]] = bool(np.allclose(np.abs(array.whole()), half_turn, rtol=0.01))
    return [axis for axis, name in ((1, "rx"), (2, "ry")) if turns.get(name, False) != turns.get("rz", False)]


def _is_true(values: np.ndarray) -> bool:
    return any(str(value).lower().strip("b'") in ("true", "1") for value in values.ravel().tolist())


def _frames(path: Path, arrays: dict[str, StoredArray], markers: list[str], named: StoredArray | None) -> str | None:
    """The name of the detector's frames. Links give them several, so the one beside an `image_key` comes first."""
    fitting = [
        name
        for name, array in arrays.items()
        if len(array.shape) == 3 and named in (None, array)
        if any(_entry(marker) == _entry(name) and arrays[marker].shape == array.shape[:1] for marker in markers)
    ]
    if not fitting and named is None and not any(len(array.shape) > 1 for array in arrays.values()):
        raise InputError("its frames are missing; if they are in a file that it links to, put that beside it")
    fitting.sort(key=lambda name: f"{_folder(name)}/image_key" not in markers)
    distinct = list({(_entry(name), arrays[name].shape): name for name in reversed(fitting)}.values())
    if len(distinct) > 1:
        raise UnsettledError(
            f"it holds several scans: {', '.join(distinct[:8])}; choose one with --dataset", {"dataset": fitting[0]}
        )
    return distinct[0] if distinct else None


def _angle_name(own: dict[str, StoredArray], views: np.ndarray) -> str | None:
    """`rotation_angle`, or else the motor with an angle's name that moves furthest."""
    names = [
        name for name, array in own.items() if array.dtype.kind in "fiu" and re.search("angle|theta|omega|rot", name)
    ]
    standard = [name for name in names if name.endswith("rotation_angle")]
    return max(standard or names, key=lambda name: np.ptp(own[name].whole()[views]), default=None)


def _flat_shares(views: np.ndarray, flats: np.ndarray) -> np.ndarray | None:
    """Each view takes from the flats before it and after it, by how near they are."""
    places, group = np.unique(np.searchsorted(views, flats), return_inverse=True)
    if len(places) < 2:
        return None
    nearness = np.stack([np.interp(np.arange(len(views)) + 0.5, places, row) for row in np.eye(len(places))], axis=1)
    return (nearness[:, group] / np.bincount(group)[group]).astype(np.float32)


def _entry(name: str) -> str:
    return name.partition("/")[0] if "/" in name else ""


def _folder(name: str) -> str:
    return name.rpartition("/")[0]
