"""Input past a limit is refused in words, before anything grows with it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from tests.helpers import assert_refused, turn
from wtv_torch import InputError, ParallelBeamGeometry, Projector, random_phantoms, reconstruct_scan
from wtv_torch.core import limits
from wtv_torch.io import open_scan

ARC = {"beam": "parallel", "arc_deg": 180}
NESTED = "[&a0 [1, 1, 1], " + ", ".join(f"&a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(10)) + "]"


@pytest.mark.parametrize("text", [f"beam: {NESTED}", f"? {NESTED}\n: 1", f"view_shifts: {NESTED}", "beam: &a [*a]"])
def test_aliases_that_multiply(wtv, text):
    Path("g.yaml").write_text(text)
    np.save("a.npy", np.zeros((8, 8)))
    assert_refused(wtv("reconstruct", "a.npy", "--geometry", "g.yaml", "-o", "b.npy"), "aliases")
    assert_refused(wtv("fit", "--config", "g.yaml"), "aliases")


@pytest.mark.parametrize(("links", "depth", "cause"), [("ab", 30, "number of its groups"), ("a", 40, "depth")])
def test_groups_that_multiply_or_nest(tmp_path, monkeypatch, links, depth, cause):
    monkeypatch.setattr(limits, "MAX_NAMES", 500)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file
        for _ in range(depth):
            group.update(dict.fromkeys(links, group := file.create_group(None)))
    with pytest.raises(InputError, match=cause):
        open_scan(tmp_path / "a.h5", ARC)


def test_a_huge_array_that_is_only_declared(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**9, 10**6, 64), "f4", chunks=(1, 1, 64), compression="gzip")
    with pytest.raises(InputError, match="over the limit"):
        open_scan(tmp_path / "a.h5", ARC)


def test_magnitudes_within_the_limits_give_one_image_and_the_others_are_refused():
    sinogram = Projector(ParallelBeamGeometry((32, 32), turn(24, 180), 32))(random_phantoms(1, 32))

    def image(size, cell):
        # The corrections take line integrals as optical depths, so their size matters there.
        found = reconstruct_scan(size * sinogram, geometry=ARC | {"detector_spacing": cell}, no_corrections=True)
        return found.image * (cell / size)

    expected = image(1, 1)
    for scales in (1e-12, 0.1), (1e10, 5), (1e-2, 1e-11), (0.5, 1e11), (1e-2, 1e10), (1e2, 1e-8):
        assert torch.dist(image(*scales), expected) < 1e-3 * expected.norm(), scales
    for scales in (1e30, 1), (1e-30, 1), (1, 1e30), (1e10, 1e12), (1e10, 1e-10):
        with pytest.raises(InputError, match="outside the limits"):
            image(*scales)
