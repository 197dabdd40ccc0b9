"""What only a GPU can tell, in minutes and with no network. It rehearses on a CPU at tiny sizes."""
