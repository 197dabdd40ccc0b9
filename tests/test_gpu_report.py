import json
import subprocess
import sys

import torch

from benchmarks.gpu.bench import Bench
from tests.helpers import ROOT


def test_a_case_that_fails_loses_no_other(tmp_path):
    bench = Bench(tmp_path, torch.device("cpu"))
    for divisor in 4, 0, 2:
        bench.record("part", f"over {divisor}", lambda each: {"value": 1 / each}, divisor)
    first, second, third = map(json.loads, (tmp_path / "results.jsonl").read_text().splitlines())
    assert (first["value"], third["value"], third["device"], bench.has_failed) == (0.25, 0.5, "cpu (1 thread)", True)
    assert "ZeroDivisionError" in second["error"]


def test_parts_are_stopped_when_their_time_is_up(tmp_path):
    command = [sys.executable, "-m", "benchmarks.gpu", "wtv", "solver", "--minutes=0.001", f"--output={tmp_path}"]
    assert subprocess.run(command, cwd=ROOT, check=False).returncode == 1
    assert (tmp_path / "log.txt").read_text().count("out of time") == 2
