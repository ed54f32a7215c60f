"""Plots. Each returns a matplotlib figure, and needs the `plot` extra."""

from jaxnest.plot.results import checks, corner, course
from jaxnest.plot.samplers import evidences, region, shrinkage

__all__ = ["checks", "corner", "course", "evidences", "region", "shrinkage"]
