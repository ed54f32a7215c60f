"""The run: its state, one round, the final importance phase, the loop, and batches of runs."""
