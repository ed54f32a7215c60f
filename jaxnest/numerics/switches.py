"""JAX's debugging switches, which are meant for the user's own code."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def own_switches() -> Iterator[None]:
    """A run broadcasts, mixes dtypes, computes with NaN and infinities, and moves arrays to and
    from the host. One operation at a time, it would take hours. This also serves as a decorator.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.debug_key_reuse(False),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
    ):
        yield
