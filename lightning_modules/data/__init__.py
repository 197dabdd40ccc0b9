"""Where training and validation scans come from."""
