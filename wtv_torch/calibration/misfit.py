"""Why data that are taken as they are do not fit their geometry."""

from dataclasses import replace
from itertools import chain

from wtv_torch.calibration.alignment import rows_of
from wtv_torch.calibration.causes import GOOD_MISFIT, MISFIT, contradictions, doubts, wrong_values
from wtv_torch.calibration.coarse import Scanner
from wtv_torch.calibration.cross_validation import left_over
from wtv_torch.calibration.fit import CONE_LEVELS, SLICE_LEVELS, can_fit, fit_scanner, unknowns_of
from wtv_torch.calibration.plan import Plan, Reader
from wtv_torch.preprocessing.air import NOTABLE_AIR, Air


def explain_misfit(plan: Plan, read: Reader) -> str | None:
    """One line on what is wrong with data that are taken as they are; None if they fit their geometry."""
    rows = rows_of(plan, read)
    if not (rows.sample_rows and can_fit(rows.geometry)):
        return None
    if line := wrong_values(rows):
        return line
    rows = replace(rows, contrast=float(rows.read(rows.sample_rows, list(range(rows.geometry.views))).contrast.amax()))
    rows = replace(rows, air=Air.none()) if rows.doubts_air() else rows
    coarse = (
        rows.downsampled(*CONE_LEVELS[0], is_whole=True)
        if rows.geometry.beam == "cone"
        else rows.downsampled(*SLICE_LEVELS[0])
    )
    if left_over(coarse, coarse.trial(Scanner(rows.geometry, plan.motion))) < GOOD_MISFIT / 2:
        return None
    stated = unknowns_of(rows)
    fit = fit_scanner(rows, plan.motion, stated, stated=stated)
    if "air" in fit.scanner.faults and abs(level := fit.faults["air"]) > NOTABLE_AIR * rows.contrast:
        return f"{MISFIT}air reads {level:.2g} and not 0; check the flat field, or let it be corrected"
    return next(chain(contradictions(fit, Scanner(rows.geometry, plan.motion), stated), doubts(fit)), None)
