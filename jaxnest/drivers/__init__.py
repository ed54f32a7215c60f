"""What takes the core through a run, and all that touches the Python side."""
