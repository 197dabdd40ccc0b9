"""Orbits that are no circle."""
