"""Cone beams and coupled slices."""
