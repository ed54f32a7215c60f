"""ln Z of the EPRV3 model with one planet of any period, by importance sampling in plain NumPy.

The model is linear in its offset and in K (cos ω, sin ω), so those are integrated out first.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

SHORTEST, LONGEST, OFFSETS, LARGEST_AMPLITUDE = 1.25, 1e4, 2000, 999
# The bins of the proposal for period, eccentricity, phase and jitter, and its share from the prior.
BINS, FROM_PRIOR = (10_000, 10, 1, 40), 0.2
BATCH, INNER_DRAWS = 500, 16


def orbits(times: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The velocities for K = 1 at ω = 0 and at ω = π / 2, with shape (points, 2, times)."""
    period = SHORTEST * (LONGEST / SHORTEST) ** u[:, :1]
    e = 0.2 * np.sqrt(-2 * np.log1p(u[:, 1:2] * np.expm1(-12.5)))
    mean = 2 * np.pi * ((times / period + u[:, 2:3]) % 1)
    anomaly = mean + 0.85 * e * np.sign(np.pi - mean)
    for _ in range(6):
        anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
    true = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(anomaly / 2))
    return np.stack([np.cos(true) + e, -np.sin(true)], axis=1)


def over_amplitudes(rng: np.random.Generator, gram: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """ln of the prior's mean of exp(pull a - a gram a / 2). Half of the draws follow each."""
    size, log_range = (len(pull), INNER_DRAWS), np.log1p(LARGEST_AMPLITUDE)
    precision = gram + np.eye(2) / LARGEST_AMPLITUDE**2
    covariance = np.linalg.inv(precision)
    centre = pull[:, None] @ covariance
    fitted = centre + rng.normal(size=(*size, 2)) @ np.linalg.cholesky(covariance).mT
    blind = np.expm1(log_range * rng.random(size)) * np.exp(2j * np.pi * rng.random(size))
    a = np.concatenate([fitted, np.stack([blind.real, blind.imag], axis=-1)], axis=1)
    amplitude = np.linalg.norm(a, axis=-1)
    log_prior = -np.log(2 * np.pi * log_range * amplitude * (1 + amplitude))
    log_fit = np.linalg.slogdet(precision / (2 * np.pi))[1][:, None] / 2
    log_fit = log_fit - np.sum((a - centre) @ precision * (a - centre), axis=-1) / 2
    log_weights = np.sum(a * (pull[:, None] - a @ gram / 2), axis=-1)
    log_weights += log_prior - np.logaddexp(log_prior, log_fit)
    return logsumexp(log_weights, axis=1, b=(amplitude < LARGEST_AMPLITUDE) / INNER_DRAWS)


def log_marginals(rng: np.random.Generator, data: np.ndarray, points: np.ndarray) -> np.ndarray:
    times, velocities, errors = data
    lags = times[:, None] - times
    stellar = 3 * np.exp(-2 * np.sin(np.pi * lags / 20) ** 2 - (lags / 50) ** 2 / 2)
    spectrum, vectors = np.linalg.eigh(stellar + np.diag(errors**2))
    fixed = np.stack([velocities, np.ones_like(times)]) @ vectors

    def of_batch(u: np.ndarray) -> np.ndarray:
        variances = spectrum + (100 ** u[:, 3:] - 1) ** 2
        turned = np.tensordot(orbits(times, u), vectors, 1)
        rows = np.concatenate([turned, np.broadcast_to(fixed, turned.shape)], axis=1)
        gram = rows / variances[:, None] @ rows.mT
        rest = gram[:, :3, :3] - gram[:, :3, 3:] * gram[:, 3:, :3] / gram[:, 3:, 3:]
        misfit = rest[:, 2, 2] + np.log(2 * np.pi * variances).sum(axis=1)
        misfit += np.log(gram[:, 3, 3] * OFFSETS**2 / (2 * np.pi))
        return over_amplitudes(rng, rest[:, :2, :2], rest[:, :2, 2]) - misfit / 2

    return np.concatenate([of_batch(u) for u in np.array_split(points, len(points) // BATCH)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a data set of the challenge")
    parser.add_argument("--draws", type=int, nargs="+", default=[400_000] * 3 + [4_000_000])
    options = parser.parse_args()
    rng, data = np.random.default_rng(0), np.loadtxt(options.file, unpack=True)
    shares = [np.full(count, 1 / count) for count in BINS]
    for size in options.draws:
        bins = [rng.choice(len(share), size, p=share) for share in shares]
        points = (np.transpose(bins) + rng.random((size, len(BINS)))) / BINS
        log_proposal = sum(np.log(len(share) * share[each]) for share, each in zip(shares, bins))
        log_weights = log_marginals(rng, data, points) - log_proposal
        log_sum = logsumexp(log_weights)
        weights = np.exp(log_weights - log_sum)
        error = np.sqrt(np.sum(weights**2) - 1 / size)
        print(f"{size:,} draws: ln Z = {log_sum - np.log(size):.4f} ± {error:.4f}", flush=True)
        shares = [
            (1 - FROM_PRIOR) * np.bincount(each, weights, count) + FROM_PRIOR / count
            for each, count in zip(bins, BINS)
        ]


if __name__ == "__main__":
    main()
