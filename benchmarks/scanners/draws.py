"""Scans of ellipsoids by exact chords, on scanners that are drawn at random and may not be what they are said to be."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from benchmarks.scanners.blemishes import BLEMISHES

OBJECTS = "round", "flat", "hollow", "tall", "off-centre", "wide"
ARCS = {"full turn": 360, "short scan": 180, "half fan": 360, "limited arc": 125}
ORDERS: dict[str, Callable[[int], list[int]]] = {
    "sorted as text": lambda count: sorted(range(count), key=str),
    "shuffled": lambda count: np.random.default_rng(count).permutation(count).tolist(),
    "interlaced": lambda count: [*range(0, count, 2), *range(1, count, 2)],
}
SLICE_CELLS, CONE_CELLS, CONE_ROWS = 128, 56, 40


@dataclass(frozen=True)
class Flaws:
    """What the description leaves out or gets wrong. Lengths are in cells."""

    offset: float = 0.0
    row: float = 0.0
    roll_deg: float = 0.0
    jitter: float = 0.0
    drift: float = 0.0
    air: float = 0.0
    flicker: float = 0.0
    distance: float = 1.0
    """The true one over the stated one; and likewise for `arc`."""
    arc: float = 1.0
    lost: float = 0.0
    """The share of the arc that the table skips, two fifths of the way round."""
    pace: float = 1.0
    """The power of time that the angle grows with."""
    order: str | None = None
    """One of `ORDERS`."""


@dataclass(frozen=True)
class Draw:
    """Cells and pixels are 1 wide at the axis."""

    seed: int
    beam: str
    arc: str
    kind: str
    views: int
    photons: int
    distance: float
    """The source's, in widths of the image."""
    flaws: Flaws = field(default_factory=Flaws)
    row: float = 0.0
    """The panel's and the object's stated height above the source."""
    blemish: str | None = None
    spread: float = 0.0
    """The blur of the noise alone, in cells."""

    @property
    def side(self) -> int:
        return CONE_CELLS if self.beam == "cone" else SLICE_CELLS

    @property
    def rows(self) -> int:
        return CONE_ROWS if self.beam == "cone" else 1

    @property
    def cells(self) -> int:
        return round(0.65 * self.side) if self.arc == "half fan" else self.side

    @property
    def arc_deg(self) -> float:
        return ARCS[self.arc] + 30 * (self.arc == "short scan" and self.beam != "parallel")

    @property
    def offset(self) -> float:
        return (self.side - self.cells) / 2 + self.flaws.offset

    @property
    def perfect(self) -> "Draw":
        return replace(self, flaws=Flaws(), row=self.row + self.flaws.row)

    def description(self) -> dict[str, Any]:
        """A geometry file's keys. A half fan's offset is stated only if it is as planned."""
        keys: dict[str, Any] = {"beam": self.beam, "arc_deg": self.arc_deg, "image_shape": self.side}
        if self.beam != "parallel":
            keys |= {"detector_spacing": 1, "source_distance": self.distance * self.side, "detector_distance": 0}
        if self.arc == "half fan" and not self.flaws.offset:
            keys["detector_offset"] = self.offset
        return keys | ({"row_offset": self.row, "slice_offset": self.row} if self.row else {})

    def angles(self) -> np.ndarray:
        """The true ones, in radians."""
        flaws, time = self.flaws, np.arange(self.views) / self.views
        shares = (1 - flaws.lost) * time**flaws.pace + flaws.lost * (time > 0.4)
        angles = np.deg2rad(self.arc_deg * flaws.arc) * shares
        return angles[ORDERS[flaws.order](self.views)] if flaws.order else angles

    def shifts(self) -> np.ndarray:
        """(views, 2): how far each picture is moved along the cells and along the rows."""
        random, time = np.random.default_rng([self.seed, 2]), np.linspace(-1, 1, self.views)[:, None]
        creep = time ** np.arange(1, 3) @ (random.uniform(0.5, 1, (2, 2)) * random.choice([-1, 1], (2, 2)))
        shifts = self.flaws.jitter * random.normal(size=(self.views, 2)) + self.flaws.drift * creep
        return (shifts - shifts.mean(0)) * [1, self.beam == "cone"]

    def ellipsoids(self) -> np.ndarray:
        """Rows of centre (3), radii (3), turn about the axis, and attenuation. The first holds the others."""
        random, half = np.random.default_rng([self.seed, 1]), self.side / 2
        radii, centre = half * random.uniform([0.6, 0.6, 0.4], [0.85, 0.85, 0.6]), np.zeros(3)
        if self.kind == "off-centre":
            radii[:2] *= 0.5
            centre[:2] = 0.3 * half * random.choice([-1, 1], 2)
        stretches = {"flat": [1, 0.3, 1], "tall": [1.0, 1, 8], "wide": [random.uniform(1.7, 2.8)] * 3}
        radii *= np.array(stretches.get(self.kind, [1.0]))
        turn, level = random.uniform(0, np.pi), 0.9 / radii[:2].max()
        rows = [[*centre, *radii, turn, level]]
        if self.kind == "hollow":
            rows.append([*centre, *0.8 * radii, turn, -0.95 * level])
        room = np.minimum(radii, [np.inf, np.inf, 0.8 * half])
        for _ in range(random.integers(6, 14) * (2 if self.kind == "wide" else 1)):
            x, y, z = 0.42 * room * random.uniform(-1, 1, 3) * [1, 1, self.beam == "cone"]
            place = centre + np.array([x * np.cos(turn) - y * np.sin(turn), x * np.sin(turn) + y * np.cos(turn), z])
            sizes = np.maximum(min(*room[:2], half) * random.uniform(0.06, 0.25, 3), 1.2)
            contrast = random.uniform(0.2, 1) * (1 if self.kind == "hollow" or random.random() < 0.6 else -0.5)
            rows.append([*place, *sizes, random.uniform(0, np.pi), contrast * level])
        return _never_negative(np.array(rows))

    def counts(self) -> np.ndarray:
        """(rows, views, cells), each the mean of two rays along a cell's diagonal."""
        random = np.random.default_rng([self.seed, 3])
        depths = np.mean([self._chords(within) for within in (-0.25, 0.25)], axis=0)
        beam = self.photons * np.exp(-self.flaws.air + self.flaws.flicker * random.normal(size=(self.views, 1)))
        counts = random.poisson(expected := beam * np.exp(-depths)).astype(np.float32)
        if self.spread:
            grain = gaussian_filter1d(white := counts - expected, self.spread)
            counts = (expected + grain * white.std() / grain.std()).astype(np.float32)
        if self.blemish:
            BLEMISHES[self.blemish](counts, self.photons, random)
        return counts

    def truth(self, shift: Any = (0, 0, 0)) -> np.ndarray:
        """Moved by so many slices, rows and columns."""
        deep, wide = (2, 2) if self.beam == "cone" else (1, 6)
        line = (np.arange(wide * self.side) + 0.5) / wide - self.side / 2
        heights = (np.arange(deep * self.rows) + 0.5) / deep - self.rows / 2
        x, y, z = line - shift[2], shift[1] - line[:, None], heights[:, None, None] - shift[0]
        plane, fine = np.stack(np.broadcast_arrays(x, y, 0.0), -1), np.zeros((len(z), len(y), len(x)))
        for each in self.ellipsoids():
            in_plane = (_in_frame(plane - [*each[:2], 0], each) ** 2).sum(-1)
            np.add(fine, each[7], out=fine, where=in_plane < 1 - ((z - each[2]) / each[5]) ** 2)
        return np.reshape(fine, (self.rows, deep, self.side, wide, self.side, wide)).mean((1, 3, 5)).astype(np.float32)

    def _chords(self, within: float) -> np.ndarray:
        flaws, shifts, roll = self.flaws, self.shifts(), np.deg2rad(self.flaws.roll_deg)
        cell = np.arange(self.cells) - (self.cells - 1) / 2 + within - shifts[:, :1]
        row = np.arange(self.rows)[:, None, None] - (self.rows - 1) / 2 + within * (self.rows > 1) - shifts[:, 1:]
        along = cell * np.cos(roll) + row * np.sin(roll) + self.offset
        up = row * np.cos(roll) - cell * np.sin(roll)
        angles = self.angles()[:, None]
        points = np.stack([along * np.cos(angles), along * np.sin(angles), up], -1)
        ahead = np.stack([-np.sin(angles), np.cos(angles), 0 * angles], -1)
        source = np.inf if self.beam == "parallel" else self.distance * flaws.distance * self.side
        rays = ahead + (points + np.array([0, 0, self.row + flaws.row])) / source
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        depths = np.zeros(points.shape[:-1])
        for each in self.ellipsoids():
            start, step = _in_frame(points - each[:3], each), _in_frame(rays, each)
            a, b, c = (step**2).sum(-1), (start * step).sum(-1), (start**2).sum(-1) - 1
            depths += each[7] * 2 * np.sqrt((b**2 - a * c).clip(min=0)) / a
        return depths


def _in_frame(vectors: np.ndarray, ellipsoid: np.ndarray) -> np.ndarray:
    """Where it is the unit ball."""
    cos, sin = np.cos(ellipsoid[6]), np.sin(ellipsoid[6])
    return vectors @ (np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) / ellipsoid[3:6])


def _never_negative(ellipsoids: np.ndarray) -> np.ndarray:
    """Hollows that overlap are made as much fainter as it takes, by points that are drawn around each."""
    is_hollow, around = ellipsoids[:, 7] < 0, np.random.default_rng(0).uniform(-1, 1, (2000, 1, 3))
    points = ellipsoids[is_hollow, :3] + around * ellipsoids[is_hollow, 3:6].max(1, keepdims=True)
    parts = np.array([each[7] * ((_in_frame(points - each[:3], each) ** 2).sum(-1) < 1) for each in ellipsoids])
    matter, taken = parts[~is_hollow].sum(0), -parts[is_hollow].sum(0)
    ellipsoids[is_hollow, 7] /= np.max(taken[matter > 0] / matter[matter > 0], initial=1)
    return ellipsoids


def clean(seed: int) -> Draw:
    random = np.random.default_rng([seed, 0])
    beam = str(random.choice(["parallel", "fan", "cone"]))
    arc = str(random.choice(list(ARCS), p=[0.4, 0.3, 0.15, 0.15]))
    views = int(random.integers(60, 121) if arc == "half fan" else random.integers(30, 91))
    photons = int(10 ** random.uniform(3.3, 4.7))
    return Draw(seed, beam, arc, str(random.choice(OBJECTS)), views, photons, random.uniform(2.2, 6))


def faulty(seed: int) -> Draw:
    """With one to three faults that the description leaves open."""
    draw, random = clean(seed), np.random.default_rng([seed, 4])

    def either_way(least: float, most: float) -> float:
        return float(random.uniform(least, most) * random.choice([-1, 1]))

    sizes: dict[str, Any] = {
        "offset": either_way(0.5, 0.05 * draw.side),
        "jitter": random.uniform(0.4, 0.02 * draw.side),
        "drift": random.uniform(0.5, 0.025 * draw.side),
    }
    if draw.beam == "cone":
        sizes |= {"row": either_way(3, 14), "roll_deg": either_way(0.7, 4)}
    if draw.kind != "wide":
        sizes |= {"air": either_way(0.03, 0.4), "flicker": random.uniform(0.01, 0.05)}
    chosen = random.choice(list(sizes), random.choice([1, 2, 3], p=[0.55, 0.3, 0.15]), replace=False)
    return replace(draw, flaws=Flaws(**{name: sizes[name] for name in chosen}))


def blemished(seed: int) -> Draw:
    """A faulty scanner that has a blemish too."""
    return replace(faulty(seed), blemish=list(BLEMISHES)[seed % len(BLEMISHES)])
