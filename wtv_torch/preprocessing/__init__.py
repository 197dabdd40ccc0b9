"""From counts to line integrals, and each correction of the data."""
