"""Speed beside peers, and the experiments behind every figure in the docs. Run them with `python -m`."""
