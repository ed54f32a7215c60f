"""Why a run ended."""

from enum import IntEnum

from jaxnest.numerics.validation import RunWarning

__all__ = ["ENABLE_X64", "RunWarning", "Status"]


class Status(IntEnum):
    """The codes in `Result.status`. Saved files hold these numbers, so they never change."""

    CONVERGED = 0
    RUNNING = 1
    MAX_EVALS = 2
    MAX_SAMPLES = 3
    NO_SUPPORT = 4
    INFINITE_LIKELIHOOD = 5
    FLOAT_RESOLUTION = 6
    INVALID_PRIOR = 7

    @property
    def message(self) -> str:
        """What happened, and what to change."""
        return _MESSAGES[self]


ENABLE_X64 = "switch on float64 with jax.config.update('jax_enable_x64', True)"

_MESSAGES = {
    Status.CONVERGED: "The run converged.",
    Status.RUNNING: "The run is not finished. Resume it, or call step until state.done is true.",
    Status.MAX_EVALS: (
        "The budget of likelihood evaluations ran out before the tolerance or target was met. "
        "Raise max_evals; a run with a checkpoint continues where it stopped."
    ),
    Status.MAX_SAMPLES: (
        "The sample storage filled up before the tolerance was met. "
        "Raise max_samples, and check that the likelihood has a finite integral."
    ),
    Status.NO_SUPPORT: (
        "Within the budget, no point had a log-likelihood other than NaN, -inf or one hugely "
        "negative floor. Check the likelihood and the data, narrow the prior, or raise max_evals."
    ),
    Status.INFINITE_LIKELIHOOD: (
        "The log-likelihood returned +inf. Look for an overflow or a variance of zero, "
        "and bound the prior away from it."
    ),
    Status.FLOAT_RESOLUTION: (
        "The floats are too coarse for this posterior or its log-likelihood. Subtract large "
        f"offsets from the parameters and from ln L, narrow the prior, or {ENABLE_X64}. "
        "A prior transform cannot reach data far out in its tail, but a built-in prior can."
    ),
    Status.INVALID_PRIOR: (
        "A traced parameter of the prior is out of range, such as low >= high or a scale <= 0. "
        "Build the prior outside jit and vmap to see which. Or else the log_factor of a Reweighted "
        "prior is +inf somewhere, or was -inf at every point tried."
    ),
}
