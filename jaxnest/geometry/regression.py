"""A Gaussian fit to samples of a density, sharpened by the gradients of its logarithm.

Samples alone need to number about ndim² for a close fit. But the gradient of a Gaussian is linear,
so a regression finds it exactly from ndim + 1 points, wherever they lie.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.geometry.ellipsoids import Ellipsoid, fit_covariance
from jaxnest.geometry.factors import cholesky_with_inverse
from jaxnest.numerics.arrays import matmul
from jaxnest.numerics.staging import select


def fit_with_scores(points: Array, log_density: Array, scores: Array) -> Ellipsoid:
    """The regression counts as far as the scores are linear, and only if it fits the density."""
    plain, (count, ndim) = fit_covariance(points), points.shape
    white, scores = plain.whiten(points), matmul(scores, plain.axes.T)
    mean_score, overlaps = jnp.mean(scores, axis=0), matmul(scores.T, white) / count
    precision, identity = -(overlaps + overlaps.T) / 2, np.eye(ndim, dtype=white.dtype)
    trust = 1 / (1 + jnp.mean((scores - mean_score + matmul(white, precision)) ** 2))
    root = cholesky_with_inverse(identity + trust * (precision - identity))[1]
    covariance = matmul(root, root.T)
    axes, inverse = cholesky_with_inverse(covariance)
    sharpened = Ellipsoid(
        centre=plain.centre + trust * matmul(matmul(mean_score, covariance), plain.axes),
        axes=matmul(axes, plain.axes),
        inverse=matmul(plain.inverse, inverse),
    )

    def misfit(fit: Ellipsoid) -> Array:
        return jnp.var(log_density - log_density[0] + fit.squared_norm(points) / 2)

    return select(misfit(sharpened) < misfit(plain), sharpened, plain)
