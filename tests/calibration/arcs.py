"""What the user is told of a drawn scanner."""

import re

from benchmarks.scanners.draws import Draw
from wtv_torch import inspect_scan


def warnings_for(draw: Draw) -> str:
    found = inspect_scan(draw.counts(), geometry=draw.description(), flat=draw.photons, axes="slices,views,cells")
    return " ".join(found.warnings + found.findings)


def told_arc(draw: Draw) -> float:
    """In degrees; 0 if no warning names one."""
    told = re.search(r"set arc_deg: ([\d.]+)", warnings_for(draw))
    return float(told[1]) if told else 0.0
