"""Chambolle-Pock for weighted total variation: the iteration, its steps, its stopping rule and the loop."""
