"""The backends behind one interface, and the records that their fused iterations read."""
