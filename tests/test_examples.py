"""Each section of the manual's examples does what it says."""

import re

import numpy as np
import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::wtv_torch.core.errors.ScanWarning")
SECTIONS = dict(
    re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", (ROOT / "docs/examples.md").read_text("utf-8"), re.MULTILINE)
)
OUTCOMES = {
    "Learned Primal-Dual": lambda losses, K, pairs, fbp, **_: (
        np.mean(losses[-20:]) < 0.7 * (fbp(K, pairs[:][0], "hann") - pairs[:][1]).square().mean()
    ),
    "Plug-and-play": lambda errors, **_: errors["plug-and-play"] < 0.9 * errors["SIRT"],
    "Learning a scanner's geometry": lambda degrees_missed, **_: degrees_missed < 0.1,
    "A row of the paper's table": lambda row, **_: (
        row["net-wl1"]["test_re"] < row["net"]["test_re"] < row["fbp"]["test_re"]
    ),
}


@pytest.mark.parametrize("title", SECTIONS)
def test_an_example(title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, names = "".join(re.findall(r"```python\n(.*?)```", SECTIONS[title], re.DOTALL)), {}
    assert code.count("\n") < 60
    exec(code, names)
    assert OUTCOMES[title](**names)
