"""From the flags that several commands share to a job's settings."""

from argparse import Namespace
from dataclasses import fields

from wtv_torch.jobs.settings import Settings


def settings_from(options: Namespace, *but: str) -> Settings:
    names = {field.name for field in fields(Settings)} - set(but)
    return Settings.of(**{name: value for name, value in vars(options).items() if name in names})
