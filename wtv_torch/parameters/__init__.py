"""What a scan says about its own reconstruction: first looks at it, and the rules for lam and eta."""

from wtv_torch.parameters.rules import Rule

__all__ = ["Rule"]
