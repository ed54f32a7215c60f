"""Ways to draw from the prior above a likelihood threshold, one to a file."""
