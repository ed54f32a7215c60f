"""Priors, as maps from the unit cube to parameters.

A prior is one distribution or any pytree of them. Parameters broadcast against each other, and
may be traced. SciPy's and NumPyro's distributions are accepted beside these, and so are numbers,
which stay fixed.
"""

from jaxnest.model.priors.base import Distribution
from jaxnest.model.priors.joint import Dirichlet, MultivariateNormal, Transform, UnitCube
from jaxnest.model.priors.scalar import (
    Beta,
    Cauchy,
    DiscreteUniform,
    Exponential,
    Gamma,
    HalfNormal,
    LogNormal,
    LogUniform,
    Normal,
    TruncatedNormal,
    Uniform,
)
from jaxnest.model.priors.trees import Reweighted

__all__ = [
    "Beta",
    "Cauchy",
    "Dirichlet",
    "DiscreteUniform",
    "Distribution",
    "Exponential",
    "Gamma",
    "HalfNormal",
    "LogNormal",
    "LogUniform",
    "MultivariateNormal",
    "Normal",
    "Reweighted",
    "Transform",
    "TruncatedNormal",
    "Uniform",
    "UnitCube",
]
