"""From the flags that several commands share to a job's settings."""

from argparse import Namespace

from wtv_torch.jobs.settings import KINDS, Settings


def settings_from(options: Namespace, *but: str) -> Settings:
    return Settings.of(**{name: value for name, value in vars(options).items() if name in KINDS and name not in but})
