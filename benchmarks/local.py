"""The local methods against plain code that does the same work. Exits 1 if a target is missed.

Everything runs on one thread and is timed in CPU seconds. Name parts to run only those:
``python benchmarks/local.py argmin weibull lasso overhead``.
"""

import sys
import time
import warnings

import numpy as np
from _timing import seconds, timed
from scipy import optimize
from sklearn.linear_model import lars_path_gram, lasso_path
from threadpoolctl import threadpool_limits

import lostat
from lostat.flows.studies import _lasso, regression_argmin, weibull_location
from lostat.models.argmin import kernel as argmin_kernel
from lostat.models.weibull import kernel as weibull_kernel
from lostat.models.weibull import table as weibull_table


def compare(name, ours, theirs, target):
    ratio = theirs / ours
    print(
        f"{name:<44}{ours * 1e3:9.3f} ms {theirs * 1e3:11.2f} ms {ratio:9.0f}x  (target {target})"
    )
    return ratio >= target


def argmin():
    """One replication of Table 5 at n = 30, with the paper's settings."""
    rng, n, count = np.random.default_rng(1), 30, regression_argmin.N_RESAMPLES
    x, _ = data = regression_argmin.generate(rng, regression_argmin.CURVES["IV"], n)
    model = regression_argmin.MODEL
    method = regression_argmin.study.methods["loci"]
    result, grid = method(data, rng=1), np.linspace(0, 1, 101)
    weights = np.maximum(1 - ((grid - x[:, None]) / (n**-0.2 / 5)) ** 2, 0)
    weights /= weights.sum(axis=0)

    def plain():
        limits = []
        for theta in result.trial_points:
            resamples = theta[1:-1] + theta[-1] * rng.standard_normal((count, n))
            pivots = theta[0] - grid[(resamples @ weights).argmin(axis=1)]
            limits.append(np.quantile(pivots, [0.025, 0.975]))
        return np.array(limits)

    assert np.abs(plain() - result.trial_quantiles).mean() < 0.01
    factor = model.smoother(x).noise_factor
    normals = argmin_kernel.standard_normal(rng, n, 1000)
    curves, sigmas = result.trial_points[:, 1:-1] @ weights, result.trial_points[:, -1].copy()
    heights = argmin_kernel.fixed_point_curves(curves, sigmas, factor.largest)
    counts = np.zeros(curves.shape, np.int64)
    ours, theirs, draw, search = seconds(
        lambda: method(data, rng=1),
        plain,
        lambda: argmin_kernel.standard_normal(rng, n, 1000),
        lambda: argmin_kernel.count_argmins(heights, factor, normals, 2000, counts),
        least=0.2,
    )
    met = compare(f"argmin LOCI, {len(result.trial_points)} points x {count}", ours, theirs, 100)
    draw, search = np.array([draw, search]) * count / 2000
    print(f"    drawing {draw * 1e3:.2f} ms, smoothing and searching {search * 1e3:.2f} ms")
    return met


def weibull(timed_fits=5):
    """One replication of Table 3 at n = 20. SciPy's time is scaled up from a few fits a point."""
    rng, n, count = np.random.default_rng(1), 20, weibull_location.N_RESAMPLES
    x, method = weibull_location.generate(rng, 2.5, 2.5, n), weibull_location.study.methods["loci"]
    points = method(x, rng=1).trial_points
    samples = [np.sort(method.model.simulate(theta, x, rng, timed_fits)) for theta in points]

    def loss(theta, sample):
        scale, shape, location = theta
        survival = np.exp(-(((sample - location) / scale) ** shape))
        return -np.log(np.maximum(-np.diff(survival, prepend=1, append=0), 1e-300)).sum()

    def plain():
        for theta, stack in zip(points, samples, strict=True):
            for sample in stack:
                bounds = [(1e-6, None), (0.05, 10), (None, sample[0] - 1e-9)]
                start = [theta[0], min(theta[1], 10), min(theta[2], sample[0] - 1e-6)]
                optimize.minimize(loss, start, (sample,), "L-BFGS-B", bounds=bounds)

    def first_call():
        weibull_table.fit_batch.cache_clear()
        method(x, rng=1)

    stack = np.sort(rng.weibull(2.5, (1000, n)))
    cold, warm, theirs, fits, once = seconds(
        first_call,
        lambda: method(x, rng=1),
        plain,
        lambda: weibull_kernel.spacing_fits(stack, 10.0, np.inf),
        lambda: np.log(-np.expm1(-np.exp(2.5 * np.log(stack)))),  # what one evaluation needs
        rounds=3,
    )
    theirs *= count / timed_fits
    met = compare(f"Weibull LOCI, {len(points)} points x {count}, first call", cold, theirs, 300)
    met &= compare("Weibull LOCI, with the fits remembered", warm, theirs, 300)
    each = theirs / count / len(points)
    print(
        f"    one fit {fits * 1e3:.1f} us; SciPy's {each * 1e6:.0f} us; "
        f"the logs and exponentials of one evaluation {once * 1e3:.2f} us"
    )
    return met


def lasso(count=2000, timed=40):
    """The statistic on a stack of resamples. The peers are given the Gram matrix."""
    met = True
    for label, (n, p) in _lasso.DIMENSIONS.items():
        rng, model = np.random.default_rng(1), _lasso.paper_model((n, p))
        X = np.asfortranarray(_lasso.draw(rng, (n, p), [])[0])
        # Under this alternative the two fits nearly always differ, so both must be found.
        ys = 2 * X[:, 0] - 1.5 * X[:, 1] + rng.normal(size=(count, n))
        gram, alpha = np.ascontiguousarray(X.T @ X), model.penalty / 2

        def lars(y, positive, X=X, gram=gram, alpha=alpha):
            options = {"method": "lasso", "return_path": False, "positive": positive}
            return lars_path_gram(X.T @ y, gram, n_samples=len(y), alpha_min=alpha, **options)[2]

        def descent(y, positive, X=X, gram=gram, alpha=alpha):
            options = {"precompute": gram, "Xy": X.T @ y, "positive": positive, "tol": 1e-8}
            return lasso_path(X, y, alphas=[alpha], check_input=False, **options)[1][:, 0]

        def peer(solve, X=X, ys=ys):
            sums = [[((y - X @ solve(y, s)) ** 2).sum() for s in (True, False)] for y in ys[:timed]]
            return np.divide(*np.transpose(sums))

        def own(model=model, X=X, ys=ys):
            return model.statistic((X, ys))

        errors = [np.median(np.abs(peer(s) - own()[:timed])) for s in (lars, descent)]
        assert max(errors) < 1e-6, errors
        ours, *peers = seconds(own, lambda: peer(lars), lambda: peer(descent))
        peers = np.array(peers) * count / timed
        met &= compare(f"lasso statistic, {label}, {count} samples", ours, peers.min(), 10)
        (product,) = seconds(lambda X=X, ys=ys: ys @ X)
        print(
            f"    LARS {peers[0] * 1e3:.0f} ms, coordinate descent {peers[1] * 1e3:.0f} ms; "
            f"X'y alone {product * 1e3:.2f} ms"
        )
    return met


def overhead():
    """`loci` on a vectorized model, against the calls that it makes to the model's functions."""
    x = np.random.default_rng(1).normal(0.1, 1, 30)

    def fit(x):
        return np.column_stack([np.maximum(x.mean(axis=1), 0), x.std(axis=1, ddof=1)])

    def simulate(theta, x, rng, size):
        return rng.normal(theta[0], theta[1], (size, len(x)))

    spent = []
    functions = (timed(function, spent) for function in (fit, simulate, lambda theta: theta[:, 0]))
    model = lostat.Model(*functions, bounds=[(0, None), (0, None)], vectorized=True)
    lostat.loci(x, model, rng=0)
    spent.clear()
    began = time.process_time()
    for seed in range(20):
        lostat.loci(x, model, rng=seed)
    ours, theirs = time.process_time() - began, sum(spent)
    print(f"loci on a user's model: {ours / theirs:.2f} times its functions (target 1.2 at most)")
    return ours <= 1.2 * theirs


if __name__ == "__main__":
    parts = {part.__name__: part for part in (argmin, weibull, lasso, overhead)}
    warnings.simplefilter("ignore")
    print(f"{'':<44}{'lostat':>12} {'baseline':>14}")
    with threadpool_limits(1):
        met = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(met))
