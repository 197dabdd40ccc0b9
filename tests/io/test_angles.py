import numpy as np
import pytest

from wtv_torch import InputError
from wtv_torch.io.angles import read_angles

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
    "units": "-3.5 deg\n0 deg\n22.25 deg\n90 deg",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms(tmp_path, form, encoding):
    (tmp_path / "a.txt").write_bytes(FORMS[form].encode(encoding))
    assert read_angles(tmp_path / "a.txt").tolist() == ANGLES


@pytest.mark.parametrize(
    ("text", "expected"),
    [("0,0\n1,0\n2,0\n3,0", [0, 1, 2, 3]), ("0,0\n1,45\n2,90\n3,135", [0, 45, 90, 135]), ("0 0\n1 1\n2 2", [0, 1, 2])],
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
        ("5 0\n3 10\n9 20", "several columns"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_angles(tmp_path / "a.txt")
