"""Small models with known answers, for the tests of the local methods."""

import numpy as np

import lostat


def known_sigma(**options):
    """The mean of N(theta, 1) data; the pivot is N(0, 1/n) at every theta."""
    return lostat.Model(
        **{
            "fit": lambda x: x.mean(axis=1),
            "simulate": lambda theta, x, rng, size, n: rng.normal(theta[0], 1, (size, n)),
            "target": lambda theta: theta[:, 0],
            "vectorized": True,
        }
        | options
    )


def nonnegative_mean(vectorized=False):
    """A normal mean that is known to be at least zero, with unknown sigma."""
    if vectorized:
        return lostat.Model(
            fit=lambda x: np.column_stack([np.maximum(x.mean(axis=1), 0), x.std(axis=1, ddof=1)]),
            simulate=lambda theta, x, rng, size: rng.normal(theta[0], theta[1], (size, len(x))),
            target=lambda theta: theta[:, 0],
            bounds=[(0, None), (0, None)],
            vectorized=True,
        )
    return lostat.Model(
        fit=lambda x: [max(x.mean(), 0.0), x.std(ddof=1)],
        simulate=lambda theta, x, rng: rng.normal(theta[0], theta[1], len(x)),
        target=lambda theta: theta[0],
        bounds=[(0, None), (0, None)],
    )


def proportion():
    return lostat.Model(
        fit=lambda x: x.mean(axis=1),
        simulate=lambda theta, x, rng, size: rng.random((size, len(x))) < theta[0],
        target=lambda theta: theta[:, 0],
        bounds=[(0, 1)],
        target_bounds=(0, 1),
        vectorized=True,
    )


def normal_log_density(theta, x):
    """Of a stack of N(theta[0], 1) samples, without the constant."""
    return -0.5 * ((x - theta[0]) ** 2).sum(axis=1)


def normal_sample(target, **options):
    """A normal sample with unknown mean and SD."""
    return lostat.Model(
        fit=lambda x: np.column_stack([x.mean(axis=1), x.std(axis=1, ddof=1)]),
        simulate=lambda theta, x, rng, size: rng.normal(theta[0], theta[1], (size, len(x))),
        target=target,
        vectorized=True,
        **{"bounds": [(None, None), (0, None)]} | options,
    )


def normal_means(target, errors=1.0, fit=np.asarray, **options):
    """One normal observation of each parameter."""

    def simulate(theta, x, rng, size):
        return theta + errors * rng.standard_normal((size, len(theta)))

    return lostat.Model(fit, simulate, target, vectorized=True, **options)
