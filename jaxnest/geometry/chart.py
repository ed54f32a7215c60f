"""The space in which the prior is a standard normal on every axis, so that it has no walls."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxnest.geometry.torus import Seam, closed_up, cut_open, gradient_when_open
from jaxnest.numerics.normal import Flags, to_normal, to_unit
from jaxnest.numerics.staging import array_module


class Traits(NamedTuple):
    """What a run must know of its model before it starts."""

    periodic: Flags
    normal: Flags
    """The axes that are standard normal in a native point."""
    has_gradient: bool
    """Whether JAX can differentiate ln L, which does not say that the gradient is of use."""
    is_python: bool = False
    """Whether the likelihood is a Python function, which can skip points."""
    is_factor: bool = False
    """Whether it is the factor of a reweighted prior, whose plateaus hide no islands."""


class Chart(NamedTuple):
    """The axes of a run's points. A periodic one is cut at a `seam` on its way to the normal."""

    periodic: Flags
    """Which axes join 1 to 0."""
    normal: Flags
    """Which axes are standard normal already. The others are uniform between 0 and 1."""

    @property
    def uniform(self) -> Flags:
        return tuple(not flag for flag in self.normal)

    def to_normal(self, points: Array, seam: Seam | None = None) -> Array:
        cut = points if seam is None else cut_open(points, seam, self.periodic)
        return to_normal(cut, self.uniform)

    def from_normal(self, z: Array, seam: Seam | None = None) -> Array:
        cut = to_unit(z, self.uniform)
        return cut if seam is None else closed_up(cut, seam, self.periodic)

    def normal_gradient(self, gradient: Array, z: Array, seam: Seam | None = None) -> Array:
        """From the gradient in the run's own axes."""
        if seam is not None:
            gradient = gradient_when_open(gradient, seam, self.periodic)
        if all(self.normal):
            return gradient
        xp = array_module(z)
        slope = xp.exp(-0.5 * z**2) / math.sqrt(2 * math.pi)
        return gradient * xp.where(np.array(self.normal), 1, slope)
