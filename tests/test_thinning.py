"""Thinning the first rows of a long record."""

import jax
import numpy as np
import pytest
from cases import KEY
from jax.scipy.stats import norm

import jaxnest as jn
from jaxnest.core.thinning import thinned

NUM_LIVE = 60


@pytest.mark.extended
def test_thinning_again_and_again_does_not_shift_the_volumes():
    model = jn.Model(lambda x: norm.logpdf(x, 0, 1e-10).sum(), jn.priors.Normal(np.zeros(2)))
    whole = jn.run(KEY, model, num_live=NUM_LIVE)
    state, num_cuts = jn.init(KEY, model, num_live=NUM_LIVE), 0
    while not state.done:
        if not state.refinement.num_draws:
            before, state = state.front.num_thinned, thinned(jax.device_get(state))
            num_cuts += state.front.num_thinned > before
        state = jn.step(state, model)
    result = jn.finish(state, model)
    assert num_cuts > 40 and result.num_samples < whole.num_samples / 2
    # A row holds about 1 / NUM_LIVE nats, and a cut that always rounds one way errs by half a row.
    assert abs(result.classic_log_z - whole.classic_log_z) < num_cuts / NUM_LIVE / 5
    assert result.classic_log_z_err == pytest.approx(float(whole.classic_log_z_err), rel=0.01)
