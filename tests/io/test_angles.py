import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wtv_torch import InputError
from wtv_torch.io.angles import read_angles
from wtv_torch.io.shifts import read_shifts

ANGLES = [-3.5, 0.0, 22.25, 90.0]
FORMS = {
    "lines": "-3.5\n0\n22.25\n90\n",
    "old Mac": "-3.5\r0\r22.25\r90",
    "title and comments": "Scan 7, 4 views\nangle (deg)\n\n-3.5 # first\n0\n22.25\n90\n\nEnd\n",
    "one row": "-3.5, 0, 22.25, 90",
    "packed row": "-3.5,0,22.25,90",
    "printed array": "[-3.5   0.\n 22.25 90.  ]",
    "savetxt": "-3.500e+00\n0.000e+00\n2.225e+01\n9.000e+01",
    "decimal commas": "Winkel\n-3,5\n0\n22,25\n90\n",
    "semicolons": "Nr;Winkel\n1;-3,5\n2;0\n3;22,25\n4;90",
    "index": "0,-3.5\n1,0\n2,22.25\n3,90",
    "Nikon": "Proj\tAngle(deg)\n1:\t-3.5\n2:\t0\n3:\t22.25\n4:\t90",
    "table": "file,time,theta\na1.tif,0.1,-3.5\na2.tif,0.7,0\na3.tif,1.9,22.25\na4.tif,2.2,90",
    "signs": '"\u22123.5°"\n"0°"\n"22.25°"\n"90°"',
    "exposure": "angle,exposure_ms\n-3.5,900\n0,900\n22.25,900\n90,900",
    "temperature": "tilt,temp_degC\n-3.5,21.0\n0,21.2\n22.25,21.4\n90,21.6",
    "names with spaces": "Time (s),Angle (deg)\n0,-3.5\n2,0\n4,22.25\n6,90",
    "a row of units": "time,position\ns,deg\n0,-3.5\n2,0\n4,22.25\n6,90",
    "savetxt's header": "# time angle\n0 -3.5\n2 0\n4 22.25\n6 90",
    "pandas": ",0\n0,-3.5\n1,0.0\n2,22.25\n3,90.0",
    "quoted commas": 'no,angle\n1,"-3,5"\n2,0\n3,"22,25"\n4,90',
    "units": "-3.5 deg\n0 deg\n22.25 deg\n90 deg",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms(tmp_path, form, encoding):
    (tmp_path / "a.txt").write_bytes(FORMS[form].encode(encoding))
    assert read_angles(tmp_path / "a.txt").tolist() == ANGLES


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,026\n1,012\n2,003", [0.026, 1.012, 2.003]),
        ("angle,ms\n0,900\n4,900\n8,900", [0, 4, 8]),
        ("0,0\n1,0\n2,0\n3,0", [0, 1, 2, 3]),
        ("0,0\n1,45\n2,90\n3,135", [0, 45, 90, 135]),
        ("0 0\n1 1\n2 2", [0, 1, 2]),
    ],
)
def test_an_index_is_told_from_an_angle(tmp_path, text, expected):
    (tmp_path / "a.txt").write_text(text)
    np.testing.assert_array_equal(read_angles(tmp_path / "a.txt"), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("angle\n", "no numbers"),
        ("i,angle\n1,n/a\n2,5\n3,9", "line 2"),
        ("index,angle\n1,\n2,", "no angle"),
        ("0\n1O\n20\n30\n40", "line 2"),
        ("0,0\n1,138\n2,275\n3,53", "one number or two"),
        ("5 0\n3 10\n9 20", "several columns"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_angles(tmp_path / "a.txt")


OTHER_COLUMNS = {
    "index": np.arange,
    "exposure_ms": lambda count: np.full(count, 900),
    "temp_degC": lambda count: 21 + np.arange(count) / 50,
    "Time (s)": lambda count: 2 * np.arange(count),
    "file": lambda count: [f"p_{number}.tif" for number in range(count)],
}


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    angles=st.lists(st.integers(-36_000, 36_000), min_size=3, max_size=12, unique=True),
    digits=st.sampled_from([0, 1, 3]),
    name=st.sampled_from(["angle", "Angle (deg)", "theta", "tilt_deg", "Winkel", "rotation [degrees]"]),
    others=st.lists(st.sampled_from(list(OTHER_COLUMNS)), unique=True),
    place=st.integers(0, 5),
    separator=st.sampled_from(",;\t "),
    has_commas=st.booleans(),
    title=st.sampled_from(["", "Scan 7\n", "# made on 2026-01-05\n\n"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_with_a_header_comes_back_in_order(
    tmp_path_factory, angles, digits, name, others, place, separator, has_commas, title, ending, encoding
):
    angles = np.array(angles) / 10**digits
    columns = [[other, *map(str, OTHER_COLUMNS[other](len(angles)))] for other in others]
    columns.insert(place, [name, *(f"{angle:.{digits}f}" for angle in angles)])
    rows = [[cell.replace(".", ",") if has_commas else cell for cell in row] for row in zip(*columns, strict=True)]
    with (path := tmp_path_factory.getbasetemp() / "table.csv").open("w", encoding=encoding, newline="") as file:
        file.write(title)
        csv.writer(file, delimiter=separator, lineterminator=ending).writerows(rows)
    np.testing.assert_array_equal(read_angles(path), angles)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("dy,dx\n1.5,-2\n0.5,3", [[-2, 1.5], [3, 0.5]]),
        ("view;angle (deg);x (cells);y (cells)\n0;0;-2;1,5\n1;4;3;0,5", [[-2, 1.5], [3, 0.5]]),
        ("shift_y\n1.5\n0.5", [[0, 1.5], [0, 0.5]]),
        ("-2 1.5\n3 0.5", [[-2, 1.5], [3, 0.5]]),
    ],
)
def test_a_header_tells_the_directions_of_shifts(tmp_path, text, expected):
    (tmp_path / "a.csv").write_text(text)
    assert read_shifts(tmp_path / "a.csv").tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"), [("dy,dx\n1,(2)\n3,(4)", "'dx' holds"), ("dy,dx\nn/a,1\n2,3\n4,5", "line 2")]
)
def test_no_shift_is_left_out_in_silence(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_shifts(tmp_path / "a.csv")
