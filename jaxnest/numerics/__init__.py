"""Arrays, sums, random numbers, control flow and traced programs."""
