"""Faulty scanners, drawn at random and planted in measured scans."""
