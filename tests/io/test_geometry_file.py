import json

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import ROOT, turn
from wtv_torch import FanBeamGeometry, InputError
from wtv_torch.io import read_geometry

TEXT = """# Scanner, lengths in µm
image_shape: [32, 40]
views: 4
arc_deg: 180
detector_count: 64
detector_spacing: 0.5
source_distance: 1000
detector_distance: 200
"""
EXPECTED = FanBeamGeometry((32, 40), turn(4, 180), 64, 0.5, 1000, 200)
VARIANTS = {
    "plain": TEXT.encode(),
    **{encoding: TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "cp932": TEXT.replace("µm", "検出器").encode("cp932"),
    "pasted": f"```yaml\n// a note\n{TEXT}```".encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "exponent": TEXT.replace("1000", "1e3").replace("0.5", "5E-1").encode(),
    "leading zero": TEXT.replace("64", "064").encode(),
    "quoted": TEXT.replace("200", '"200"').encode(),
    "listed angles": TEXT.replace("arc_deg: 180", "angles_deg: [0, 45, 90, 135]").encode(),
    "json with tabs": json.dumps(yaml.safe_load(TEXT), indent="\t").encode("utf-16"),
    "compact json": json.dumps(EXPECTED.as_dict(), separators=(",", ":")).encode(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_ordinary_variants_give_the_same_geometry(tmp_path, name):
    (tmp_path / "g.yaml").write_bytes(VARIANTS[name])
    assert read_geometry(tmp_path / "g.yaml") == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("detector_spacing", "detector_spaceing", "did you mean 'detector_spacing'"),
        ("views: 4\n", "", "lacks the angles"),
        ("detector_count: 64\n", "", "lacks detector_count"),
        ("0.5", "0,5", "decimal point"),
        ("1000", "1000 mm", "no unit"),
        ("1000", "10\npixel_size: 1", "source is inside"),
        ("0.5", "0.01", "add pixel_size"),
        ("0.5", "1e30", "outside the limits"),
        ("arc_deg: 180", "arc_deg: " + "[" * 10_000, "depth of its nesting"),
        ("views: 4", "views: 4\nviews: 5", "line 4: 'views' is given twice"),
        ("views: 4", "views: 1e12", "over the limit"),
        ("arc_deg: 180", "arc_deg: 3.14159", "looks like radians"),
        ("arc_deg: 180", "angles_deg: [0, 0.78, 1.57, 2.36]", "looks like radians"),
        ("arc_deg: 180", "angles: [0, 45, 90, 135]", "angles_deg"),
        ("arc_deg: 180", "angles_deg: [0, 90]", "2 angles"),
        ("[32, 40]", "[32, 40", "not valid YAML"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, cause):
    (tmp_path / "g.yaml").write_text(TEXT.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=rf"g\.yaml: .*{cause}"):
        read_geometry(tmp_path / "g.yaml")


@pytest.mark.parametrize("views", [45, 90])
def test_the_committed_geometries_are_the_papers(views):
    assert read_geometry(ROOT / f"configs/geometries/paper-{views}.yaml") == FanBeamGeometry.standard(256, views)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(
    angles=st.lists(st.floats(-6, 6), min_size=1, max_size=9),
    unit=st.floats(1e-9, 1e9),
    dump=st.sampled_from([json.dumps, yaml.safe_dump]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_geometry_round_trips(tmp_path_factory, angles, unit, dump, encoding):
    geometry = FanBeamGeometry((5, 9), angles, 7, unit, 30 * unit, 0, unit, -unit)
    path = tmp_path_factory.mktemp("geometry") / "g"
    path.write_text(dump(json.loads(json.dumps(geometry.as_dict()))), encoding)
    assert read_geometry(path) == geometry


@pytest.mark.parametrize("views", [20, 76, 300])
@pytest.mark.parametrize("step_deg", [137.50776405, 111.24611797, 7.0])
def test_many_turns_are_radians_unless_they_make_more_sense_as_degrees(tmp_path, views, step_deg):
    degrees = step_deg * np.arange(views) * (1 if step_deg > 100 else 9)
    for angles in np.deg2rad(degrees), degrees:
        (tmp_path / "g.json").write_text(json.dumps(EXPECTED.as_dict() | {"angles": angles.tolist()}))
        if angles is degrees:
            with pytest.raises(InputError, match="angles_deg"):
                read_geometry(tmp_path / "g.json")
        else:
            assert read_geometry(tmp_path / "g.json").angles == tuple(angles)
