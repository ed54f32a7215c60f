"""An earlier run's nested samples under the present likelihood. All of this is on the host.

Each stands for a known volume of the prior, whatever the likelihood. Sorted by their present ln L,
they give the volume of each present contour, and points that fill it evenly. That holds down to
where a contour reaches into a part that the earlier run had thinned out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxnest.results.evidence import below_best, normalise

# A sample that now lies deeper than before may be all that shows of a new mode. It is odd if it
# gains this many times what its neighbours do, or the most nats, but not if under the least.
_ODD_GAIN, _USUAL_QUANTILE, _LEAST_ODD_GAIN, _MOST_GAIN = 3, 0.95, 0.25, 2.0
# Enough to tell what is usual at their depth.
_NEIGHBOURS = 200
# With this share of their effective number left, the samples still cover the posterior. Any change
# reshuffles its bulk, so then only the samples outside, which hold the second share, are watched.
_LEAST_ESS_SHARE, _OUTSIDE_THE_BULK = 0.25, 0.01
# Thinning spares these first nats, whose samples lie all over the prior.
_WIDE_NATS = 3


def depths_of(log_volumes: np.ndarray) -> np.ndarray:
    """-ln X of each sample's contour, for samples in rising order."""
    return -np.logaddexp.accumulate(log_volumes[::-1])[::-1]


class Earlier(NamedTuple):
    """Distinct samples, in the order of their old likelihood."""

    rows: np.ndarray
    """Theirs in the earlier result."""
    log_volumes: np.ndarray
    old_values: np.ndarray
    last_depth: float
    """Of the earlier run's last threshold."""

    @classmethod
    def of(cls, points: Any, values: Any, live_counts: Any, num_live: int) -> "Earlier":
        counts = np.trim_zeros(live_counts, "b").astype(float)
        log_volumes = -np.cumsum(np.log1p(1 / counts)) - np.log(counts)
        rows = np.arange(len(counts))
        every = cls(rows, log_volumes, values[rows], depths_of(log_volumes)[-num_live])
        return every._grouped((points[rows] != points[rows - 1]).any(axis=1))

    def _grouped(self, is_first: np.ndarray) -> "Earlier":
        firsts = np.flatnonzero(np.append(True, is_first[1:]))
        log_volumes = np.logaddexp.reduceat(self.log_volumes, firsts)
        return Earlier(self.rows[firsts], log_volumes, self.old_values[firsts], self.last_depth)

    def thinned(self, spacing: float) -> "Earlier":
        """To about one in so many nats."""
        depths = depths_of(self.log_volumes)
        return self._grouped((depths < _WIDE_NATS) | (np.diff(depths // spacing, prepend=0) > 0))

    def weights(self, values: Any) -> np.ndarray:
        return np.exp(normalise(below_best(values, values.max()) + self.log_volumes)[1])

    def sound_depth(self, values: np.ndarray, tolerance: float, most_spacing: float) -> float:
        """Down to which they fill the contours of these ln L, at most so many nats apart."""
        order, old_depths = np.argsort(values, kind="stable"), depths_of(self.log_volumes)
        gains = depths_of(self.log_volumes[order])[np.argsort(order)] - old_depths
        neighbourhoods = np.array_split(gains, len(gains) // _NEIGHBOURS + 1)
        is_odd = np.concatenate([*map(_is_odd, neighbourhoods)])
        is_odd |= self.log_volumes + old_depths > math.log(most_spacing)
        old, new = self.weights(self.old_values), self.weights(values)
        was_live = old_depths >= self.last_depth
        covers = np.sum(old**2) >= _LEAST_ESS_SHARE * np.sum(new**2)
        if covers and old[was_live].sum() < 2 * tolerance:
            is_odd &= np.cumsum(old) < _OUTSIDE_THE_BULK
        else:
            is_odd |= was_live
        return old_depths[np.argmax(is_odd)] if is_odd.any() else math.inf


def _is_odd(gains: np.ndarray) -> np.ndarray:
    usual = np.quantile(gains, _USUAL_QUANTILE)
    return gains > np.clip(_ODD_GAIN * usual, _LEAST_ODD_GAIN, _MOST_GAIN)
