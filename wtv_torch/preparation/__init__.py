"""From what the scanner gave to what the solver needs."""
