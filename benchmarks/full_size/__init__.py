"""The default at a scanner's own size."""
