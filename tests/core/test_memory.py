import psutil
import pytest
import torch

from wtv_torch.core import memory

GIB, CPU = 2**30, torch.device("cpu")


@pytest.mark.parametrize(
    ("line", "mount", "limit", "used"),
    [("0::", "", "memory.max", "anon"), ("7:cpu,memory:", "memory", "memory.limit_in_bytes", "total_rss")],
    ids=["version 2", "version 1"],
)
def test_a_jobs_limit_is_found_above_its_tasks_group(tmp_path, monkeypatch, line, mount, limit, used):
    job = tmp_path / "sys/fs/cgroup" / mount / "slurm/job_7"
    for folder in tmp_path / "proc/self", job / "step_0/task_0":
        folder.mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:pids:/other\n{line}/slurm/job_7/step_0/task_0\n")
    (job / "step_0/task_0" / limit).write_text("max\n")
    (job / limit).write_text(f"{100 * GIB}\n")
    (job / "memory.stat").write_text(f"file {GIB}\n{used} {100 * GIB - 5000}\n")
    monkeypatch.setattr(memory, "ROOT", tmp_path)
    assert memory.free_memory(CPU) == 5000
    (job / limit).write_text("1000\n")
    assert memory.free_memory(CPU) == 0


def test_slurms_own_word_counts_where_there_is_no_group(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", str((psutil.Process().memory_info().rss >> 21) + 100))
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert memory.free_memory(CPU) == pytest.approx(200 * 2**20, rel=0.1)
