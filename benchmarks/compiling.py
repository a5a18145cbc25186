"""The first call after an install, which compiles, against the first release. In CPU seconds.

Each call has a new process and an empty cache of kernels, and imports are not timed. Name words
to run only the calls that hold one: ``python benchmarks/compiling.py empirical Weibull``.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from importlib import import_module

import numpy as np
from _release import RELEASE, in_release
from scipy import stats

CALLS = [
    "empirical.mean(y, 1).pvalue",
    "empirical.mean(y).confidence_interval",
    "empirical.mean(y, calibration='bootstrap', rng=1).confidence_interval",
    "empirical.mean(X, [0, 0, 0]).pvalue",
    "empirical.variance(y).confidence_interval",
    "empirical.quantile(y, 0.5, 1).pvalue",
    "empirical.function_of_means(X, np.sum).confidence_interval",
    "empirical.skew_kurtosis(y, [1, 1]).pvalue",
    "empirical.estimating_equations(y, lambda m, y: y - m, start=1).confidence_interval",
    "smoothing.density(y).estimate",
    "smoothing.density(X).estimate",
    "smoothing.regression(x, y).estimate",
    "smoothing.conditional_cdf(x, y, 0).quantile(0.5)",
    "conditional.interval(y).confidence_interval",
    "restricted.region(X, y, method='el').contains([0, 0, 0])",
    "restricted.region(X, y, method='case-bootstrap', rng=1).contains([0, 0, 0])",
    "lyapunov.exponent(orbit).estimate",
    "lyapunov.test(orbit, rng=1).pvalue",
    "lostat.loci(counts, models.MultinomialMax(), rng=1)",
    "lostat.loci(y, models.WeibullLocation(), rng=1)",
    "lostat.loci((x, y), models.RegressionArgmin(), rng=1)",
    "lostat.lot((X, y - x), (lasso := models.NonnegativeLasso()), lasso.statistic, rng=1)",
    "lostat.loci(y, own_model, neighborhood='calibrated', n_resamples=200, rng=1)",
]
NOT_IN_RELEASE = [
    "lostat.interval(y, lostat.Model.from_scipy(stats.gumbel_r, 'loc'), n_resamples=199, rng=1)",
]
FAMILIES = ("conditional", "empirical", "lyapunov", "models", "restricted", "smoothing")


def names():
    """The modules and the small data that the calls use."""
    import lostat

    rng, orbit = np.random.default_rng(1), [0.3]
    for _ in range(200):
        orbit.append(4 * orbit[-1] * (1 - orbit[-1]))
    X = rng.normal(size=(50, 3))
    own_model = lostat.Model(
        lambda y: np.maximum(y.mean(axis=1, keepdims=True), 0),
        lambda theta, y, rng, size: rng.normal(theta[0], 1, (size, len(y))),
        lambda theta: theta[:, 0],
        bounds=[(0, None)],
        vectorized=True,
    )
    return {family: import_module(f"lostat.{family}") for family in FAMILIES} | {
        "lostat": lostat,
        "np": np,
        "stats": stats,
        "X": X,
        "x": X[:, 0].copy(),
        "y": rng.weibull(1.5, 50),
        "counts": [14, 6, 5, 3, 2],
        "orbit": orbit,
        "own_model": own_model,
    }


def first_call(call):
    """Time a call in this process, which must not have imported numba yet."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        scope = names()
        start = time.process_time()
        eval(call, scope)
        return time.process_time() - start


def main(words):
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print(f"{RELEASE:>8}{'now':>7}{'ratio':>7}")
    for call in CALLS + NOT_IN_RELEASE:
        if words and not any(word in call for word in words):
            continue
        now = json.loads(subprocess.check_output([sys.executable, __file__, "--time", call]))
        if call in NOT_IN_RELEASE:
            print(f"{'':8}{now:7.1f}{'':7}  {call}", flush=True)
        else:
            before = in_release(__file__, "--time", call)
            print(f"{before:8.1f}{now:7.1f}{before / now:7.1f}  {call}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:
        print(first_call(sys.argv[2]))
    else:
        main(sys.argv[1:])
