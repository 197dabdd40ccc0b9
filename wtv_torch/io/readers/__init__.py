"""One file a format. `table.py` says which opens what."""
