"""The fit of the scanner on coarse copies of a scan, and the plan of corrections that follows from it."""
