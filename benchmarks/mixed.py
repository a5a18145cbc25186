"""Mixed models against statsmodels and lme4, in CPU time, on 18 subjects × 10 days.

`--coverage N` instead tests the true values in N replications of a small, unbalanced design.
"""

import argparse
import shutil
import subprocess
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from _timing import seconds

import lostat
from lostat.methods.inversion.intervals import pvalue_at

RESAMPLES = 2000
LME4 = """
suppressMessages(library(lme4))
frame <- read.csv(file("stdin"))
fit <- lmer(y ~ day + (day | subject), frame)
spent <- system.time(confint(fit, "day", method = "boot", nsim = {count}, quiet = TRUE))
cat(spent[["user.self"]] + spent[["sys.self"]])
"""


def growth(days, coefficients, covariance, scale, rng):
    """Draw subjects who are seen on so many days each, with their own intercepts and slopes."""
    subject, day = np.repeat(np.arange(len(days)), days), np.concatenate([*map(np.arange, days)])
    own = rng.multivariate_normal(coefficients, covariance, len(days))[subject]
    y = own[:, 0] + own[:, 1] * day + rng.normal(0, np.sqrt(scale), len(day))
    return pd.DataFrame({"y": y, "day": day, "subject": subject})


def fitted(frame):
    return smf.mixedlm("y ~ day", frame, groups="subject", re_formula="~day").fit()


def compare_fits(name, frame, compared):
    family = lostat.Model.from_statsmodels(fit := fitted(frame), "day").family
    stack = family.simulate(family.start, family.observed, np.random.default_rng(1), RESAMPLES)
    each = seconds(lambda: family.fit(stack), rounds=3)[0] / RESAMPLES
    design = fit.model.exog, fit.model.groups, fit.model.exog_re
    models = [type(fit.model)(y, *design) for y in stack[:compared]]
    began = time.process_time()
    theirs = np.array([model.fit().llf for model in models])
    ratio = (time.process_time() - began) / compared / each
    thetas = family.fit(stack)
    gains = family.log_likelihood(stack[:compared], thetas[:compared]) - theirs
    print(
        f"{name}: {each * 1e6:.0f} µs a fit, {ratio:.0f}× faster than MixedLM.fit (target: 100); "
        f"of {compared}, {np.sum(gains > -1e-6)} as high, {np.sum(gains > 0.01)} of them higher by "
        f"0.01; {np.isnan(thetas).any(axis=1).sum()} of {RESAMPLES} failed",
        flush=True,
    )


def whole_intervals(frame, lme4_resamples):
    fit = fitted(frame)
    for target in ("day", "day Var", "subject x day Corr"):
        began = time.process_time()
        found = lostat.interval(frame.y, lostat.Model.from_statsmodels(fit, target), rng=1)
        spent = time.process_time() - began
        line = f"{target}: {spent:.1f} s for {found.n_simulated} resamples (target: under 30)"
        print(line, flush=True)
    if not shutil.which("Rscript"):
        print("lme4's bootstrap: there is no R here")
        return
    command = ["Rscript", "-e", LME4.format(count=lme4_resamples)]
    done = subprocess.run(command, input=frame.to_csv(), capture_output=True, text=True)
    spent = done.stderr if done.returncode else f"{float(done.stdout):.1f} s"
    print(f"lme4's percentile bootstrap, {lme4_resamples} resamples: {spent}")


def coverage(count):
    rng, covariance = np.random.default_rng(1), [[1.0, 0.15], [0.15, 0.25]]
    frames = [growth([3, 4, 4, 5, 6, 6, 8, 8], [0, 0.5], covariance, 1, rng) for _ in range(count)]
    fit = fitted(frames[0])
    for target, truth in (("day", 0.5), ("day Var", 0.25), ("subject x day Corr", 0.3)):
        model = lostat.Model.from_statsmodels(fit, target)
        pvalues = [pvalue_at(each.y, model, truth, n_resamples=199, rng=rng) for each in frames]
        share = np.mean(np.greater(pvalues, 0.05))
        print(f"{target}: covers {share:.3f} ± {np.sqrt(0.0475 / count):.3f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compared", type=int, default=200)
    parser.add_argument("--lme4-resamples", type=int, default=500)
    parser.add_argument("--coverage", type=int, metavar="N")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.coverage:
        coverage(options.coverage)
    else:
        law = [250, 10], [[600, 10], [10, 35]], 650, np.random.default_rng(1)
        balanced = growth([10] * 18, *law)
        compare_fits("18 × 10", balanced, options.compared)
        compare_fits("18 × 3 to 10", growth(3 + np.arange(18) % 8, *law), options.compared)
        whole_intervals(balanced, options.lme4_resamples)
