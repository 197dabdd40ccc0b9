"""A job on several devices and nodes."""

from typing import Any

import torch

from lightning_modules.cluster import Cluster
from wtv_torch import InputError
from wtv_torch.core.devices import choose_device
from wtv_torch.core.files import PathLike
from wtv_torch.core.launcher import is_first_process
from wtv_torch.io.sinograms import GeometryLike, Source
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.job import Job
from wtv_torch.jobs.reconstruct import caller_console, configured, run
from wtv_torch.jobs.request import Request
from wtv_torch.jobs.result import ScanResult
from wtv_torch.jobs.runner import Runner
from wtv_torch.jobs.settings import Settings
from wtv_torch.jobs.wording import errors_for_callers


def reconstruct_scan(
    scan: Source,
    output: PathLike | None = None,
    *,
    geometry: GeometryLike | None = None,
    config: PathLike | None = None,
    progress: bool = True,
    **settings: Any,
) -> ScanResult | None:
    """`wtv_torch.reconstruct_scan`, shared among `devices` and `num_nodes`, or among the processes of a launcher.

    Lightning starts the calling script anew for each device. One process gets the result, and the others None.
    """
    with errors_for_callers():
        console = caller_console(progress=progress and is_first_process())
        return spread_job(scan, output, *configured(config, geometry, settings), console)


def spread_job(
    scan: Source, output: PathLike | None, geometry: GeometryLike | None, settings: Settings, console: Console
) -> ScanResult | None:
    cluster = Cluster.of(settings.devices, settings.num_nodes, choose_device(settings.device))
    if cluster.size > 1 and output is None and not settings.dry_run:
        raise InputError("processes share a job through its output; name one")
    runner = ClusterRunner(cluster) if cluster.size > 1 else Runner()
    return run(Request.of(scan, output, geometry, settings, runner, console))


class ClusterRunner(Runner):
    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.devices = cluster, cluster.devices

    @property
    def size(self) -> int:
        return self.cluster.size

    def run(self, job: Job, device: torch.device) -> bool:
        # Lightning takes seconds to import, which one device need not wait for.
        from lightning_modules.distributed import run_distributed

        return run_distributed(job, device, self.cluster)
