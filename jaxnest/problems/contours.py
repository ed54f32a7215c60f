"""Likelihoods on the unit cube whose contours enclose a known volume, for the Shrinkage Test.

They take points along the last axis, as JAX or as NumPy arrays.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxnest.geometry.norms import log_unit_ball_volume
from jaxnest.model import Model
from jaxnest.numerics.staging import array_module
from jaxnest.numerics.validation import positive_number, whole_number
from jaxnest.priors import UnitCube
from jaxnest.problems.integrals import chain_squared_norm


@dataclass(frozen=True)
class ContourProblem(ABC):
    """Subclass it as a frozen dataclass to test on contours of your own."""

    ndim: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "ndim", whole_number("ndim", self.ndim))

    @abstractmethod
    def log_likelihood(self, u: Any) -> Any: ...

    @abstractmethod
    def log_volume(self, log_likelihood: Any) -> Any:
        """ln of the volume above a log-likelihood; true at or below `max_log_volume`."""

    @abstractmethod
    def log_volume_step(self, log_volume: float) -> float:
        """How much rounding a point and its ln L moves ln V at this depth, in units of eps."""

    @property
    def max_log_volume(self) -> float:
        """The test skips larger contours, whose volume is not known."""
        return 0.0

    @property
    def model(self) -> Model:
        return Model(self.log_likelihood, UnitCube(self.ndim))


@dataclass(frozen=True)
class Pyramid(ContourProblem):
    """The paper's hyper-pyramid, ln L = -max(|u - 1/2| / scales) ** (1 / slope).

    Its contours are boxes, so their volume is known even where the cube clips them.
    """

    slope: float = 100.0
    scales: float | Sequence[float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number("slope", self.slope)
        scales = np.asarray(self.scales, float)
        if scales.shape not in ((), (self.ndim,)) or not np.all((scales > 0) & (scales < np.inf)):
            raise ValueError(f"scales must be one positive number or {self.ndim}, but is {scales}.")
        object.__setattr__(self, "scales", tuple(np.broadcast_to(scales, self.ndim).tolist()))

    @classmethod
    def multiscale(cls, ndim: int, slope: float = 100.0) -> "Pyramid":
        """With the scales 10 ** (-3 i / ndim), for i from 1 to ndim."""
        return cls(ndim, slope, [10 ** (-3 * i / ndim) for i in range(1, ndim + 1)])

    def log_likelihood(self, u: Any) -> Any:
        xp = array_module(u)
        return -(xp.max(xp.abs(u - 0.5) / xp.asarray(self.scales), axis=-1) ** (1 / self.slope))

    def _log_widths(self, log_radius: Any) -> Any:
        xp = array_module(log_radius)
        return xp.minimum(log_radius[..., None] + xp.log(2 * xp.asarray(self.scales)), 0)

    def log_volume(self, log_likelihood: Any) -> Any:
        xp = array_module(log_likelihood)
        return self._log_widths(self.slope * xp.log(-xp.asarray(log_likelihood))).sum(axis=-1)

    def log_volume_step(self, log_volume: float) -> float:
        log_radii = np.linspace(log_volume, 0, 1000) - np.log(2 * np.max(self.scales))
        log_radii = np.append(
            log_radii, log_radii[-1] + np.linspace(0, np.ptp(np.log(self.scales)), 1000)
        )
        log_radius = np.interp(log_volume, self._log_widths(log_radii).sum(axis=-1), log_radii)
        narrowest = self._log_widths(np.asarray(log_radius)).min()
        return self.ndim * (self.slope / 2 + math.exp(min(-narrowest, 700)))


@dataclass(frozen=True)
class GaussianContours(ContourProblem):
    """A centred Gaussian with correlations `correlation ** |i - j|`, and so ellipsoids."""

    correlation: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        if not -1 < self.correlation < 1:
            raise ValueError(f"correlation must lie between -1 and 1, but is {self.correlation}.")

    @property
    def _log_unit_volume(self) -> float:
        squeeze = (self.ndim - 1) / 2 * math.log(1 - self.correlation**2)
        return log_unit_ball_volume(self.ndim) + squeeze

    @property
    def max_log_volume(self) -> float:
        return self._log_unit_volume + self.ndim * math.log(0.5)

    def log_likelihood(self, u: Any) -> Any:
        return -0.5 * chain_squared_norm(u - 0.5, self.correlation)

    def log_volume(self, log_likelihood: Any) -> Any:
        xp = array_module(log_likelihood)
        return self._log_unit_volume + self.ndim / 2 * xp.log(-2 * xp.asarray(log_likelihood))

    def log_volume_step(self, log_volume: float) -> float:
        log_radius = (log_volume - self._log_unit_volume) / self.ndim
        # Rounding on several axes adds up to a finer grain than on one.
        return self.ndim * (1 + math.exp(min(-log_radius, 700)) / 2)


@dataclass(frozen=True)
class Bananas(ContourProblem):
    """Balls, with half of the axes squeezed to `thickness` and bent along parabolas.

    Bending keeps the volume.
    """

    thickness: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number("thickness", self.thickness, below=0.25)

    @property
    def _log_unit_volume(self) -> float:
        return log_unit_ball_volume(self.ndim) + self.ndim // 2 * math.log(self.thickness)

    @property
    def max_log_volume(self) -> float:
        return self._log_unit_volume + self.ndim * math.log(0.5)

    def log_likelihood(self, u: Any) -> Any:
        pairs = self.ndim // 2
        along, across = u[..., pairs:] - 0.5, u[..., :pairs] - 0.5
        across = (across - 1.5 * along[..., :pairs] ** 2) / self.thickness
        return -0.5 * ((along**2).sum(axis=-1) + (across**2).sum(axis=-1))

    def log_volume(self, log_likelihood: Any) -> Any:
        xp = array_module(log_likelihood)
        return self._log_unit_volume + self.ndim / 2 * xp.log(-2 * xp.asarray(log_likelihood))

    def log_volume_step(self, log_volume: float) -> float:
        log_radius = (log_volume - self._log_unit_volume) / self.ndim
        return self.ndim * (1 + math.exp(min(-log_radius, 700)) / (2 * self.thickness))


@dataclass(frozen=True)
class Pyramids(ContourProblem):
    """Equally high pyramids along the cube's diagonal, each with less volume than the last.

    The largest holds twice the volume of the smallest.
    """

    num_modes: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("num_modes", self.num_modes)

    @property
    def _widths(self) -> np.ndarray:
        return np.linspace(1, 0.5, self.num_modes) ** (1 / self.ndim)

    @property
    def _log_unit_volume(self) -> float:
        return math.log(np.sum(self._widths**self.ndim)) + self.ndim * math.log(2)

    @property
    def max_log_volume(self) -> float:
        return self._log_unit_volume + self.ndim * math.log(0.5 / self.num_modes)

    def log_likelihood(self, u: Any) -> Any:
        xp = array_module(u)
        centres = xp.asarray((np.arange(self.num_modes) + 0.5) / self.num_modes)
        radii = xp.max(xp.abs(u[..., None, :] - centres[:, None]), axis=-1)
        return -xp.min(radii / xp.asarray(self._widths), axis=-1)

    def log_volume(self, log_likelihood: Any) -> Any:
        xp = array_module(log_likelihood)
        return self._log_unit_volume + self.ndim * xp.log(-xp.asarray(log_likelihood))

    def log_volume_step(self, log_volume: float) -> float:
        log_radius = (log_volume - self._log_unit_volume) / self.ndim
        return self.ndim * (1 + math.exp(min(-log_radius, 700)) / 2)
