"""Who does a job's parts."""

import torch

from wtv_torch.jobs.job import Job


class Runner:
    """This process alone. `lightning_modules` has one that spans devices and nodes."""

    devices = 1
    """On each node."""

    @property
    def size(self) -> int:
        return 1

    def run(self, job: Job, device: torch.device) -> bool:
        """Return once all parts are done: True on the process that should finish the job."""
        job.begin()
        with job.unfinished() as (parts, keep):
            for part in parts:
                keep(part, job.reconstructor(part))
        return True
