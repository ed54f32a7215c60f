"""Batched LAPACK calls, which deadlock on a CPU when several run at once."""

import re

import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
import pytest
from cases import start_python

from jaxnest.numerics.lapack import one_matrix_at_a_time

ROUTINES = {
    "cholesky": lambda a: linalg.cho_solve(linalg.cho_factor(a), a[0]),
    "solve": lambda a: jnp.linalg.solve(a, a[0] ** 2),
    "inverse and determinant": lambda a: jnp.linalg.inv(a) * jnp.linalg.slogdet(a)[1],
    "eigh": lambda a: jnp.linalg.eigvalsh(a),
    "eig": lambda a: jnp.linalg.eigvals(a).real.sum(),
    "qr": lambda a: jnp.linalg.qr(a)[0],
    "svd": lambda a: jnp.linalg.pinv(a),
    "in a loop": lambda a: jax.lax.scan(lambda b, _: (jnp.linalg.inv(b), None), a, length=3)[0],
    "in a branch": lambda a: jax.lax.cond(a[0, 0] > 4, jnp.linalg.cholesky, jnp.sin, a),
    "rematerialised": jax.checkpoint(jnp.linalg.cholesky),
}
FACTORS = np.random.default_rng(0).normal(size=(3, 5, 4, 4))
MATRICES = FACTORS @ FACTORS.mT + np.eye(4)


def batched_calls(fn, *args):
    lines = re.findall(r"custom_call @lapack.*", jax.jit(fn).lower(*args).as_text())
    assert lines
    return [line for line in lines if re.search(r": \(tensor<(\d+x){3}", line)]


@pytest.mark.parametrize("name", ROUTINES)
def test_no_batch_reaches_lapack_and_the_values_stay(name):
    plain = jax.vmap(jax.vmap(ROUTINES[name]))
    safe = one_matrix_at_a_time(plain)
    assert batched_calls(plain, MATRICES) and not batched_calls(safe, MATRICES)
    np.testing.assert_allclose(jax.jit(safe)(MATRICES), jax.jit(plain)(MATRICES), atol=1e-12)


def test_gradients_stay_too():
    def total(wrap):
        return jax.grad(lambda a: wrap(jax.vmap(ROUTINES["solve"]))(a).sum())

    safe, plain = total(one_matrix_at_a_time), total(lambda fn: fn)
    assert not batched_calls(safe, MATRICES[0])
    np.testing.assert_allclose(jax.jit(safe)(MATRICES[0]), jax.jit(plain)(MATRICES[0]), atol=1e-12)


PROCESSES = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jax.numpy as jnp, numpy as np
from scipy import special
import jaxnest as jn
from cases import KEY, assert_right

t = np.linspace(0, 8, 50)
series = np.stack([np.sin(t), np.cos(3 * t)])

def covariance(length):
    return jnp.exp(-jnp.abs(t[:, None] - t) / length) + np.eye(len(t))

def one(length, y):
    return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, covariance(length))

def twice(lengths):
    return [jnp.linalg.cholesky(covariance(x)).sum() for x in lengths]

class Factorising(jn.Rejection):
    def propose(self, key, state, live, size):
        state, proposal = super().propose(key, state, live, size)
        a, b = jax.vmap(twice)(1 + proposal.points)
        return state, proposal._replace(valid=a + b > 0)

def transform(u):
    return 0.5 + 2 * u + 1e-30 * jnp.stack(twice(1 + u))

grid = 0.5 + np.arange(0.5, 100) / 50
log_z = sum(special.logsumexp([one(x, y) for x in grid], b=1 / 100) for y in series)
prior = jn.priors.Transform(transform, 2)
model = jn.Model(lambda x: one(x[0], series[0]) + one(x[1], series[1]), prior)
options = {"sampler": Factorising(), "num_live": 200, "tolerance": 0.3}
assert_right(jn.run(KEY, model, **options), log_z)
assert_right(jn.run(KEY, model, devices=jax.devices(), **options), log_z)
assert_right(jn.run_many(KEY, model, 2, devices=jax.devices()[:1], **options), log_z)
assert_right(jn.run_many(KEY, model, 2, **options), log_z)
"""


@pytest.mark.slow
def test_gaussian_processes_in_the_likelihood_the_prior_and_the_sampler():
    with start_python(PROCESSES) as process:
        try:
            assert process.wait(timeout=300) == 0
        finally:
            process.kill()
