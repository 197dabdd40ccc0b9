from dataclasses import replace

import pytest

from tests.helpers import turn
from wtv_torch import (
    FanBeamGeometry,
    Projector,
    add_noise,
    estimate_detector_offset,
    random_phantoms,
)


@pytest.mark.parametrize(("arc", "offset"), [(360, 3.5), (180, -5.2)])
def test_detector_offset_is_found(arc, offset):
    geometry = FanBeamGeometry((64, 64), turn(41, arc), 140, 0.9, 200.0, 60.0, detector_offset=offset)
    sinogram = add_noise(Projector(geometry)(random_phantoms(1, 64)), 0.01)
    assert estimate_detector_offset(replace(geometry, detector_offset=0), sinogram) == pytest.approx(offset, abs=0.15)
