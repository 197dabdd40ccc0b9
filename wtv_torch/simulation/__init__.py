"""Images and scans that are made up: phantoms, noise and a scanner's faults."""
