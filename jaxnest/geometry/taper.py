"""A map that turns a funnel into a tube.

An unknown noise or spread sets the widths of other parameters, and Gaussians follow that only in
many short pieces. So the others' centre and log widths are drawn as broken lines along that axis,
and taken out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.ellipsoids import Ellipsoid, from_residuals
from jaxnest.geometry.factors import cholesky_with_inverse
from jaxnest.numerics.arrays import diagonal_of, float_dtype, matmul
from jaxnest.numerics.normal import normal_cdf
from jaxnest.numerics.staging import array_module

# In a funnel, ln p rises in step with one axis. In a Gaussian, it has no trend along any.
_LEAST_CORRELATION = 0.7
# A neck that narrows 10,000 times then has about one at each halving of its width.
_NUM_KNOTS = 12
# The widths weigh the fit of the centre, which in turn sharpens them.
_PASSES = 4
# A kink counts as much as this many points do, so that sparse ends go on straight.
_STIFFNESS = 100
# The mean of ln |z| for a standard normal z.
_MEAN_LOG_NORMAL = -(np.euler_gamma + np.log(2)) / 2


class Taper(NamedTuple):
    axis: Array
    """Marks the one that sets the widths. With none, the map changes nothing."""
    is_in_cube: Array
    """Whether the knots are evenly spaced in the normal CDF of that axis."""
    first_knot: Array
    spacing: Array
    centres: Array
    """At each knot."""
    frame: Ellipsoid
    """Fitted mostly to the neck, so that each direction that narrows has an axis of its own."""
    log_widths: Array
    """At each knot, in the frame's whitened space."""

    def _shares(self, points: Array) -> Array:
        """Of each knot in each point. The lines go on straight beyond the ends."""
        place = (_along(self.axis, self.is_in_cube, points) - self.first_knot) / self.spacing
        left, knots = jnp.clip(jnp.floor(place), 0, _NUM_KNOTS - 2), np.arange(_NUM_KNOTS)
        past = place - left
        return (knots == left) * (1 - past) + (knots == left + 1) * past

    def _log_volume(self, log_widths: Array) -> Array:
        in_frame = jnp.log(diagonal_of(self.frame.axes))
        return jnp.sum(jnp.where(self.axis, 0, log_widths + in_frame), axis=-1)

    def to_tube(self, points: Array) -> tuple[Array, Array]:
        """Also the log of the volume that a unit of the tube has in the funnel."""
        shares = self._shares(points)
        log_widths = matmul(shares, self.log_widths)
        white = self.frame.whiten((points - matmul(shares, self.centres)) * ~self.axis)
        tube = jnp.where(self.axis, points, white * jnp.exp(-log_widths))
        return tube, self._log_volume(log_widths)

    def from_tube(self, tube: Array) -> tuple[Array, Array]:
        shares = self._shares(tube)
        log_widths = matmul(shares, self.log_widths)
        offsets = self.frame.unwhiten(tube * jnp.exp(log_widths) * ~self.axis)
        points = jnp.where(self.axis, tube, matmul(shares, self.centres) + offsets)
        return points, self._log_volume(log_widths)


def _along(axis: Array, is_in_cube: Array, points: Array) -> Array:
    place = jnp.sum(jnp.where(axis, points, 0), axis=1, keepdims=True)
    return jnp.where(is_in_cube, normal_cdf(place), place)


def blank_taper(ndim: int, xp: Any = jnp) -> Taper:
    lines, identity = xp.zeros((_NUM_KNOTS, ndim), float_dtype()), xp.eye(ndim, dtype=float_dtype())
    return Taper(
        axis=xp.zeros(ndim, bool),
        is_in_cube=xp.zeros((), bool),
        first_knot=xp.zeros((), float_dtype()),
        spacing=xp.ones((), float_dtype()),
        centres=lines,
        frame=Ellipsoid(lines[0], identity, identity),
        log_widths=lines,
    )


def axis_of_funnel(points: Array, log_density: Array) -> Array:
    """Marks it, if there is one. The density may be -inf where it is not known."""
    xp, is_known = array_module(points, log_density), log_density > -np.inf
    both = xp.concatenate([points, (log_density - log_density.max())[:, None]], axis=1)
    both = xp.where(is_known[:, None], both, 0)
    both = (both - both.sum(axis=0) / is_known.sum()) * is_known[:, None]
    both = both / xp.sqrt((both**2).sum(axis=0))
    correlations = xp.fmax(xp.abs((both[:, :-1] * both[:, -1:]).sum(axis=0)), 0)
    is_best = xp.arange(len(correlations)) == correlations.argmax()
    return is_best & (correlations > _LEAST_CORRELATION)


def _smoother(shares: Array, weights: Array, at_kinks: Any) -> Array:
    """The matrix that takes values at the points to their broken line's at the knots."""
    kinks: Any = np.diff(np.eye(_NUM_KNOTS, dtype=shares.dtype), 2, axis=0)
    weighted = shares.T * weights
    penalty = _STIFFNESS * matmul(kinks.T * at_kinks, kinks)
    inverse = cholesky_with_inverse(matmul(weighted, shares) + penalty)[1]
    return matmul(inverse, matmul(inverse.T, weighted))


def fit_taper(points: Array, axis: Array, is_in_cube: Array) -> Taper:
    """To equally weighted samples, by least squares that are weighted anew in each pass."""
    place, blank = _along(axis, is_in_cube, points), blank_taper(points.shape[1])
    start = blank._replace(
        axis=axis,
        is_in_cube=is_in_cube,
        first_knot=place.min(),
        spacing=jnp.ptp(place) / (_NUM_KNOTS - 1),
    )
    shares, limits = start._shares(points), jnp.finfo(points.dtype)
    of_widths = _smoother(shares, jnp.ones(len(points), points.dtype), 1)

    def improve(_: int, taper: Taper) -> Taper:
        # One width stands for all, with most say for the axes that narrow most.
        say = jnp.var(taper.log_widths, axis=0) + limits.eps
        log_width = matmul(taper.log_widths, say / say.sum())
        log_width -= log_width.min()
        weights = jnp.exp(-2 * matmul(shares, log_width))
        at_kinks = jnp.exp(-2 * log_width[1:-1])
        # Fitting what is left also mends the last pass's rounding.
        left = points - matmul(shares, taper.centres)
        centres = taper.centres + matmul(_smoother(shares, weights, at_kinks), left)
        residuals = (points - matmul(shares, centres)) * ~axis
        weighted = residuals * jnp.sqrt(weights / weights.sum())[:, None]
        frame = from_residuals(blank.frame.centre, jnp.concatenate([weighted, axis[None]]))
        logs = jnp.log(jnp.abs(frame.whiten(residuals)) + limits.eps) - float(_MEAN_LOG_NORMAL)
        log_widths = matmul(of_widths, logs) * ~axis
        return taper._replace(centres=centres, frame=frame, log_widths=log_widths)

    return lax.fori_loop(0, _PASSES, improve, start)
