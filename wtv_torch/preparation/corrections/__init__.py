"""What is done to the data of each slice."""
