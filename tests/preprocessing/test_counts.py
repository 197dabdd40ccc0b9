import pytest
import torch

from benchmarks.scanners.judging import quiet_job
from tests.helpers import distance
from tests.scanner import GEOMETRY, counted, depths
from wtv_torch import (
    InputError,
    line_integrals,
)


def test_counts_become_line_integrals_with_dead_cells_masked():
    depths = torch.linspace(0, 2, 12).expand(5, 12)
    flat, dark = 900 + 200 * torch.rand(12), 40 + 5 * torch.rand(12)
    flat[4] = dark[4]
    counts = dark + (flat - dark) * torch.exp(-depths)
    counts[2, 8], counts[3, 6] = 0, torch.nan
    found, weights = line_integrals(counts, flat, dark)
    assert distance(found, depths) < 1e-5
    assert (weights == 0).nonzero().tolist() == sorted([[view, 4] for view in range(5)] + [[2, 8], [3, 6]])
    with pytest.raises(InputError, match="swapped"):
        line_integrals(counts, dark, flat)


@pytest.mark.parametrize(("beam", "is_told"), [(5000, True), (4000, False)])
def test_air_that_saturates_the_detector_is_warned_of(beam, is_told):
    counts = counted(depths(), beam).clamp(max=4095)
    counts[:, 30] = 4095
    warnings = quiet_job(counts, geometry=GEOMETRY, flat="auto", method="fbp").warnings
    assert any("air reads 4095" in line for line in warnings) == is_told
