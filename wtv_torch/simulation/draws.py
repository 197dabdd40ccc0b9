"""Single random choices, from torch's global generator, so that one seed fixes a whole training run."""

import math
from typing import TypeVar

import torch

Option = TypeVar("Option")


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand((), device="cpu"))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def one_of(*options: Option) -> Option:
    return options[int(torch.randint(len(options), (), device="cpu"))]
