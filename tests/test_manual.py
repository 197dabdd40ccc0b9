import pytest

from benchmarks import manual


@pytest.mark.filterwarnings("ignore::wtv_torch.core.errors.ScanWarning")
@pytest.mark.parametrize("page", manual.PAGES)
def test_a_task_page_can_be_followed(page, data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    manual.lay_out(page)
    manual.follow(page)
    told = capsys.readouterr()
    assert "do not fit" not in told.err
    assert "stimated detector_offset" in told.out + told.err
