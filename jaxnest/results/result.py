"""The result of a run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.numerics.arrays import systematic_indices
from jaxnest.numerics.randomness import open_uniform
from jaxnest.numerics.staging import array_module, is_traced
from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import as_key, whole_number
from jaxnest.results import report
from jaxnest.results.checks import Checks
from jaxnest.results.derived import at_samples
from jaxnest.results.digits import keeping_digits
from jaxnest.results.status import Status


class Trail(NamedTuple):
    """What a later run needs to start from a result, with a row for each sample."""

    points: Array
    """As the run held them."""
    founder: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The evidence and the posterior. A pytree; after `run_many`, each leaf has a leading axis.

    The arrays of samples have a fixed length. Rows beyond `num_samples` repeat the best point with
    a weight of zero, so always use the samples with their weights, or through `resample`.
    """

    log_z: Array
    """ln Z."""
    log_z_err: Array
    """The standard deviation of `log_z`."""
    samples: Any
    """The parameters, in the prior's structure, with the samples along the first axis."""
    log_weights: Array
    """The samples' posterior weights, which sum to one."""
    log_likelihood: Array
    ess: Array
    """The effective number of samples, 1 / sum(weights²)."""
    information: Array
    """H, the divergence of the posterior from the prior, in nats."""
    num_evals: Array
    """How many points the likelihood was given. Only a JAX likelihood is given padding."""
    num_nan: Array
    """How many of them gave NaN, which counts as zero likelihood."""
    status: Array
    """Why the run ended, as a code of `Status`."""
    checks: Checks
    classic_log_z: Array
    """Skilling's estimate from the expected shrinkage alone: noisier, and a cross-check."""
    classic_log_z_err: Array
    num_samples: Array
    """How many rows are in use: the nested samples in order of death, then importance draws."""
    live_counts: Array
    """How many points were alive when each nested sample died; 0 in the other rows."""
    birth_log_likelihood: Array
    """The threshold above which each nested sample was drawn; -inf in the other rows."""
    aux: Any = None
    """With `has_aux`, what the likelihood returned beside ln L, with a row for each sample."""
    num_live: Any = None
    """The live points that the run ended up with. None in a file of format 1."""
    num_gradients: Any = 0
    """How many of the evaluations also took a gradient."""
    log_prior: Any = None
    """The prior's log density at each sample. None if it is not known, as for a prior transform."""
    _levels: Any = None
    """What the run sorted its samples by, where that is not ln L: see `contour_levels`."""
    _trail: Trail | None = None

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """Why the run ended, and what to do about it."""
        return report.status_text(self)

    @property
    def weights(self) -> Array:
        return array_module(self.log_weights).exp(self.log_weights)

    @property
    @own_switches()
    def best(self) -> Any:
        """The parameters of the sample of highest likelihood."""
        xp = array_module(self.log_likelihood)
        index = (*np.indices(np.shape(self.log_z)), xp.argmax(self.log_likelihood, axis=-1))
        return jax.tree.map(lambda leaf: leaf[index], self.samples)

    @own_switches()
    def __getitem__(self, index: Any) -> "Result":
        """One run, or some runs, of a batch."""
        if jnp.ndim(self.log_z) == 0:
            raise TypeError("This is one run, not a batch. Its parameters are in result.samples.")
        if isinstance(index, int | np.integer):
            index = range(len(self.log_z))[index]  # JAX would clamp an index that is too large
        return jax.tree.map(lambda leaf: leaf[index], self)

    @keeping_digits
    def resample(self, key: Array, n: int) -> Any:
        """`n` equally weighted posterior samples in random order, in the prior's structure."""
        return _resample(as_key(key), self.samples, self.log_weights, whole_number("n", n))

    @keeping_digits
    def derive(self, fn: Callable[[Any], Any]) -> "Result":
        """The same result, with `fn(params)` in place of each sample. `fn` may use NumPy."""
        return replace(self, samples=at_samples(fn, self.samples, self.num_samples))

    @keeping_digits
    def expectation(self, fn: Callable[[Any], Any] | None = None) -> Any:
        """The posterior mean of `fn(params)`, or of the parameters themselves."""
        values = self.samples if fn is None else at_samples(fn, self.samples, self.num_samples)
        return _means(values, self.weights)

    def summary(self) -> report.Report:
        """The evidence, the checks and a table of the parameters, as text."""
        return report.summarise(self)

    def _is_readable(self) -> bool:
        """False under tracing, and where a tree map has put other things in the leaves."""
        leaves = jax.tree.leaves(self)
        arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
        return arrays and self.log_z is not None and not is_traced(leaves)

    def __repr__(self) -> str:
        return f"Result({report.headline(self) if self._is_readable() else self.log_z})"

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_() if self._is_readable() else None


def contour_levels(result: Result) -> Array:
    """What orders the nested samples: ln L, plus the log of a reweighted prior's factor."""
    return result.log_likelihood if result._levels is None else result._levels


def _means(values: Any, weights: Array) -> Any:
    if weights.ndim > 1:
        return jax.vmap(_means)(values, weights)
    weights = weights / jnp.sum(weights)
    negligible = weights < jnp.finfo(weights.dtype).eps

    def mean(leaf: Array) -> Array:
        # The first samples lie far from the posterior, where a function may be undefined.
        skipped = negligible.reshape(-1, *[1] * (leaf.ndim - 1)) & ~jnp.isfinite(leaf)
        return jnp.tensordot(weights, jnp.where(skipped, 0, leaf), 1, precision="highest")

    return jax.tree.map(mean, values)


@partial(jax.jit, static_argnames="n")
def _resample(key: Array, samples: Any, log_weights: Array, n: int) -> Any:
    if log_weights.ndim > 1:
        keys = jax.random.split(key, len(log_weights))
        return jax.vmap(partial(_resample, n=n))(keys, samples, log_weights)
    offset_key, order_key = jax.random.split(key)
    index = systematic_indices(
        open_uniform(offset_key, (), log_weights.dtype), jnp.exp(log_weights), n
    )
    index = jax.random.permutation(order_key, index)
    return jax.tree.map(lambda leaf: leaf[index], samples)
