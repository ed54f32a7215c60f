"""Results under a reweighted prior. The run integrates the likelihood times the prior's factor."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxnest.numerics.staging import array_module, cast_like, select
from jaxnest.results.result import Result
from jaxnest.results.status import Status


def with_factor_in_prior(result: Result, log_factor: Array) -> Result:
    """Take the factor at each sample out of its ln L."""
    xp, levels = array_module(log_factor), result.log_likelihood
    log_factor = xp.where(levels > -np.inf, log_factor, 0).astype(levels.dtype)
    mean = xp.sum(xp.where(result.weights > 0, result.weights * log_factor, 0))
    return replace(
        result,
        log_likelihood=levels - log_factor,
        information=result.information - mean,
        _levels=levels,
    )


def normalised(result: Result, of_factor: Result | None) -> Result:
    """`of_factor` is the run that integrates the factor alone, if the prior has one."""
    if of_factor is None:
        return result
    xp, dtype = array_module(result.log_z, of_factor.log_z), result.log_z.dtype
    is_hopeless = ~xp.isfinite(of_factor.log_z) | (of_factor.status == Status.NO_SUPPORT.value)
    log_norm, error = (x.astype(dtype) for x in (of_factor.log_z, of_factor.log_z_err))
    status: Any = xp.where(result.converged, of_factor.status, result.status)
    return replace(
        result,
        log_z=result.log_z - log_norm,
        log_z_err=xp.hypot(result.log_z_err, error),
        classic_log_z=result.classic_log_z - log_norm,
        classic_log_z_err=xp.hypot(result.classic_log_z_err, error),
        information=xp.maximum(result.information + log_norm, 0),
        log_prior=None if result.log_prior is None else result.log_prior - log_norm,
        birth_log_likelihood=result.birth_log_likelihood - log_norm,
        status=xp.where(is_hopeless, np.int32(Status.INVALID_PRIOR), status),
        checks=select(
            of_factor.checks.passed, result.checks, cast_like(result.checks, of_factor.checks)
        ),
        _levels=result._levels - log_norm,
    )
