"""Statistical tests of a sampler."""
