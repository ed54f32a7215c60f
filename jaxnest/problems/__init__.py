"""Test problems: integrals with a known ln Z, and likelihoods with known contour volumes."""

from jaxnest.problems.contours import Bananas, ContourProblem, GaussianContours, Pyramid, Pyramids
from jaxnest.problems.integrals import (
    Problem,
    correlated_gaussian,
    eggbox,
    funnel,
    gaussian_shells,
    loggamma,
)

__all__ = [
    "Bananas",
    "ContourProblem",
    "GaussianContours",
    "Problem",
    "Pyramid",
    "Pyramids",
    "correlated_gaussian",
    "eggbox",
    "funnel",
    "gaussian_shells",
    "loggamma",
]
