"""The algorithm: pure, and blind to the likelihood."""
