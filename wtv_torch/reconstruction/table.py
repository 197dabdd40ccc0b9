"""The table of named methods."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import finite_number
from wtv_torch.networks.trust import Trust
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.weights import (
    DEFAULT_P,
    contour_edges,
    gaussian_weights,
    power_edges,
    power_weights,
)
from wtv_torch.parameters.error import estimate_error
from wtv_torch.parameters.measurement import Measurement, Reconstructor
from wtv_torch.parameters.rules import TV_RULE, Rule
from wtv_torch.solver.algebraic import CGLS_ITERATIONS, SIRT_ITERATIONS, cgls, sirt
from wtv_torch.solver.penalty import Penalty

GENERAL_RULE = Rule((1.0, 0.4, 0.0, 0.0), (-2.5, 0.3, 0.0, 0.0))
"""For a guess that nothing has been tuned for."""
CONTOUR_P, CONTOUR_REACH = 0.65, 1.5


def unweighted(guess: Tensor, eta: Tensor, p: float, coupling: float | None = None) -> Penalty:
    return Penalty()


def fixed_weights(guess: Tensor, eta: Tensor, p: float, coupling: float | None = None) -> Penalty:
    return Penalty(power_weights(guess, eta, p, coupling))


def anchored_weights(guess: Tensor, eta: Tensor, p: float, coupling: float | None = None) -> Penalty:
    return Penalty(power_weights(guess, eta, p, coupling), anchor=guess)


def directional_weights(guess: Tensor, eta: Tensor, p: float, coupling: float | None = None) -> Penalty:
    return Penalty(edges=power_edges(guess, eta, p, coupling))


def contour_weights(guess: Tensor, eta: Tensor, p: float, coupling: float | None = None) -> Penalty:
    return Penalty(edges=contour_edges(guess, eta, p, CONTOUR_REACH, coupling))


def power_reweighting(guess: Tensor, eta: Tensor, p: float, coupling: float | None = None) -> Penalty:
    return Penalty(lambda image: power_weights(image, eta, p, coupling))


def gaussian_reweighting(guess: Tensor, eta: Tensor, p: float, coupling: float | None = None) -> Penalty:
    return Penalty(lambda image: gaussian_weights(image, eta, coupling))


@dataclass(frozen=True)
class Method:
    """A guess, and the penalty that is made from it."""

    guess: Reconstructor | Literal["model"]
    penalty: Callable[..., Penalty] | None = fixed_weights
    """From the guess, eta of shape (slices, 1, 1) and p; and for a volume `coupling`, if it takes that.

    With None the guess is the result.
    """
    rule: Rule = GENERAL_RULE
    """It gives lam and eta where the caller does not."""
    p: float = DEFAULT_P
    """Likewise the exponent."""
    max_iterations: int = 1000
    """And where a solve stops at the latest."""
    trust: Callable[[Measurement, Tensor], Trust] | Literal["model"] | None = None
    """A network that makes the whole problem from the guess and the data, in place of the penalty and the rule."""
    is_blind: bool = False
    """Whether the guess is told nothing of the scan's error, so that with `trust` none need be found."""
    iterates: Callable[..., Tensor] | None = None
    """For a method with no penalty: a function like `sirt`, which runs for `max_iterations` and makes the result."""
    strength: float = 1.0
    """What the lam from the data is multiplied by."""
    lower_bound: float = 0.0
    """The least value of a pixel."""
    find_error: Callable[[Projector, Tensor, Tensor | None], Tensor] = estimate_error
    """From the sinogram and the ray weights, where none is given."""
    maps_reliance: bool = True
    """Whether a guided result gets its `reliance`, which takes a quick TV."""

    def with_strength(self, strength: float, *, has_lam: bool = False) -> "Method":
        if finite_number("strength", strength) <= 0:
            raise InputError(f"strength must be positive, got {strength}")
        if strength != 1 and (has_lam or self.penalty is None):
            raise InputError(
                "strength scales the lam that the data suggest; leave it out beside lam, or with no penalty"
            )
        return replace(self, strength=strength)

    @property
    def starts_from_guess(self) -> bool:
        """Other guesses may reach the result through the weights alone, even if the solver stops early."""
        return self.guess is _pilot or self.penalty is anchored_weights

    @property
    def is_guided(self) -> bool:
        """Whether the guess comes from a network, or from anywhere else but the scan."""
        return self.guess not in (_pilot, _clamped_fbp, _truth, _nothing, Measurement.fbp)

    @property
    def solves(self) -> bool:
        """Whether the solver runs at all, for the guess or for the result."""
        return self.penalty is not None or self.guess is not Measurement.fbp

    @property
    def uses_eta(self) -> bool:
        return self.penalty not in (None, unweighted) and not self.trust

    @property
    def sharpens(self) -> bool:
        """Whether the penalty favours edges that are one pixel wide."""
        return self.uses_eta and self.penalty is not contour_weights

    def needs_error(self, *, has_lam: bool) -> bool:
        """Whether the scan's error reaches the result, through a parameter or through the guess."""
        if self.is_blind or self.iterates:
            return False
        return self.guess is not Measurement.fbp if self.penalty is None else self.uses_eta or not has_lam


def _pilot(measurement: Measurement) -> Tensor:
    return measurement.pilot


def _clamped_fbp(measurement: Measurement) -> Tensor:
    return measurement.fbp().clamp(min=0)


def _nothing(measurement: Measurement) -> Tensor:
    projector, sinogram = measurement.projector, measurement.sinogram
    return sinogram.new_zeros(projector.depth.slices if projector.depth else len(sinogram), *projector.shapes[0][-2:])


def _truth(measurement: Measurement) -> Tensor:
    if measurement.reference is None:
        raise InputError("gt-wl1 needs the true images: pass reference=, or use a scan made by `wtv simulate`")
    return measurement.reference


DEFAULT_METHOD, DEFAULT_MODEL = "net-robust", "unrolled"
STATED_METHOD = "tv-wl1"
"""The default where lam, eta or p is given or sought, since their meaning depends on the method."""

# Fitted by `python -m benchmarks.calibrate`.
RULES: dict[str, Rule] = {
    "tv": TV_RULE,
    "tv-wl1": Rule((1.06, 0.75, 0.26, -1.15), (-1.94, 0.42, 0.15, 1.15)),
    "tv-contours": Rule((0.52, 0.46, -0.02, 0.23), (-3.19, 0.22, 0.35, -1.28)),
    "fbp-wl1": Rule((0.7, 0.66, 0.2, -0.7), (-0.95, 0.52, -0.09, 0.63)),
    "gt-wl1": Rule((2.2, 0.7, 0.01, -0.26), (-4.77, 0.02, 0.14, 0.81)),
    "irl1-a": Rule((0.79, 0.63, 0.06, -0.99), (-1.15, 0.26, 0.24, 1.55)),
    "irl1-b": Rule((0.67, 0.63, 0.05, -0.88), (-0.12, 0.13, 0.22, 1.44)),
}

ANCHORED_RULE = Rule((*RULES["tv"].lam[:3], 0.0), (-1.6, 0.4, 0.0, 0.0))
"""Global TV's lam, so that what the guess misses costs no more than it does under TV. More would erase lesions."""

DIRECTIONAL_RULE = Rule((1.2, 0.6, 0.0, 0.0), (-4.1, 0.3, 0.0, 0.0))
"""Mild, for a guess that nothing has been tuned for."""

METHODS: dict[str, Method] = {
    "fbp": Method(Measurement.fbp, None),
    "sirt": Method(_nothing, None, max_iterations=SIRT_ITERATIONS, iterates=sirt),
    "cgls": Method(_nothing, None, max_iterations=CGLS_ITERATIONS, iterates=cgls),
    "tv": Method(_pilot, unweighted, RULES["tv"]),
    "fbp-wl1": Method(_clamped_fbp, fixed_weights, RULES["fbp-wl1"]),
    "tv-wl1": Method(_pilot, fixed_weights, RULES["tv-wl1"]),
    "tv-contours": Method(_pilot, contour_weights, RULES["tv-contours"], CONTOUR_P),
    "gt-wl1": Method(_truth, fixed_weights, RULES["gt-wl1"]),
    "net": Method("model", None),
    "net-wl1": Method("model", fixed_weights),
    "net-anchored": Method("model", anchored_weights, ANCHORED_RULE),
    "net-directional": Method("model", directional_weights, DIRECTIONAL_RULE, p=0.0),
    "net-robust": Method("model", trust="model"),
    "irl1-a": Method(_pilot, power_reweighting, RULES["irl1-a"], p=0.0, max_iterations=150),
    "irl1-b": Method(_pilot, gaussian_reweighting, RULES["irl1-b"], max_iterations=150),
}
METHODS["auto"] = METHODS[DEFAULT_METHOD]
