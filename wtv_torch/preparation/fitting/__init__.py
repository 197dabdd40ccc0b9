"""The fit of the scanner, on small sketches of a scan, and the judge that it shares with the corrections."""
