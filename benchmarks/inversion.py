"""What `lostat.interval` costs: data sets simulated, and CPU time over the model's own functions.

It also holds `monte_carlo_error` against the spread over seeds, and measures the coverage of other
levels and of one-sided limits. Name parts to run only those.
"""

import sys
import time
import warnings

import numpy as np
from _timing import timed

import lostat
from lostat.flows.studies.hard_problems import PROBLEMS


def data_sets():
    print("data sets in a default call, over 20 samples of each cell: median, most")
    rng, counts = np.random.default_rng(1), {}
    for problem in PROBLEMS.values():
        found = [lostat.interval(problem.draw(rng), problem.model, rng=rng) for _ in range(20)]
        counts.setdefault(len(problem.theta), []).extend(x.n_simulated for x in found)
    for parameters, found in sorted(counts.items()):
        median = np.median(found)
        print(f"  {parameters:2} parameters: {median:8,.0f} {max(found):8,}", end="")
        print(f"   ({median / parameters:,.0f} for each)")


def overhead():
    print("CPU time of a call over that inside fit, simulate and target, for raw normal samples")

    def fit(x):
        return np.column_stack([x.mean(axis=1), np.sqrt(x.var(axis=1, ddof=1).mean(axis=-1))])

    def simulate(theta, x, rng, size):
        return rng.normal(theta[:-1], theta[-1], (size, *x.shape))

    cases = {
        "a mean": (1, lambda theta: theta[:, 0]),
        "a lognormal mean": (1, lambda theta: np.exp(theta[:, 0] + theta[:, 1] ** 2 / 2)),
        "a ratio of two means": (2, lambda theta: theta[:, 0] / theta[:, 1]),
        "the greater of two": (2, lambda theta: np.maximum(theta[:, 0], theta[:, 1])),
    }
    for name, (groups, target) in cases.items():
        ratios = []
        for n in (20, 50, 200):
            spent = []
            model = lostat.Model(
                *(timed(function, spent) for function in (fit, simulate, target)),
                bounds=[(None, None)] * groups + [(0, None)],
                vectorized=True,
            )
            x = np.random.default_rng(1).normal(1, 1, (n, groups))
            lostat.interval(x, model, rng=0)
            spent.clear()
            start = time.process_time()
            for seed in range(20):
                lostat.interval(x, model, rng=seed)
            ratios.append(f"n = {n}: {(time.process_time() - start) / sum(spent):.2f}")
        print(f"  {name:22}", "   ".join(ratios))


def errors():
    print("monte_carlo_error over the SD of 60 seeds, for the low and the high limit")
    cells = ["exponential 1", "binomial 0.1", "normal 5", "behrens-fisher 3", "lognormal 1.5"]
    cells += ["ratio 1 6", "product 2 2", "best-of-2 0", "heterogeneity 0.3", "pooled-mean 0.3"]
    for name in [*cells, "two-binomials 0.3 0.1", "intraclass 0.5"]:
        problem = PROBLEMS[name]
        data = problem.draw(np.random.default_rng(1))
        found = [lostat.interval(data, problem.model, rng=seed) for seed in range(60)]
        spread = np.std([x.confidence_interval for x in found], axis=0, ddof=1)
        stated = np.mean([x.monte_carlo_error for x in found], axis=0)
        shown = (f"{a / b:5.2f}" if b else "fixed" for a, b in zip(stated, spread, strict=True))
        print(f"  {name:22}", *shown)


def levels():
    print("coverage in 1,000 samples: two-sided at 0.9 and 0.99; an upper, a lower limit at 0.95")
    settings = [(0.9, "two-sided"), (0.99, "two-sided"), (0.95, "less"), (0.95, "greater")]
    cells = ["lognormal 1.5", "product 2 2", "heterogeneity 0.02", "pooled-mean 0.3"]
    for name in [*cells, "intraclass 0.05"]:
        problem, rng, covered = PROBLEMS[name], np.random.default_rng(1), np.zeros(len(settings))
        for _ in range(1000):
            data = problem.draw(rng)
            for index, (level, alternative) in enumerate(settings):
                found = lostat.interval(
                    data, problem.model, confidence_level=level, alternative=alternative, rng=rng
                )
                covered[index] += found.contains(problem.truth)
        print(f"  {name:22}", *(f"{count / 1000:.3f}" for count in covered), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lostat.LostatWarning)
    for part in (data_sets, overhead, errors, levels):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
