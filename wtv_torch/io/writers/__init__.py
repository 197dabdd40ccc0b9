"""One file a format. `table.py` says which ending picks which."""
