"""The fit of the scanner on small copies of a scan, and the plan of corrections that follows from it."""
