import sys

import pytest

from benchmarks import headlines, manual
from tests.helpers import ROOT


@pytest.mark.filterwarnings("ignore::wtv_torch.core.errors.ScanWarning")
@pytest.mark.parametrize("page", manual.PAGES)
def test_a_task_page_can_be_followed(page, data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    manual.lay_out(page)
    manual.follow(page)
    told = capsys.readouterr()
    assert "do not fit" not in told.err
    assert "no image fits" not in told.err
    assert page not in manual.SCANS or "stimated detector_offset" in told.out + told.err


def test_no_other_page_has_a_snippet():
    assert {page.stem for page in (ROOT / "docs").glob("*.md") if manual.snippets(page)} < {*manual.PAGES, "examples"}


def test_the_readme_repeats_the_benchmarks_figures():
    readme = (ROOT / "README.md").read_text("utf-8")
    for row in *headlines.rows(), *headlines.peers():
        assert f"| {' | '.join(row)} |" in readme
