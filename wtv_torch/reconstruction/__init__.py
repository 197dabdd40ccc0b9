"""The named methods, and the calls that run and tune them."""

from wtv_torch.reconstruction.table import METHODS, Method, Penalty

__all__ = ["METHODS", "Method", "Penalty"]
