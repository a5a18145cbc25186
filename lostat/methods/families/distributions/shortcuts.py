"""Closed forms for the common distributions: whole estimates, or a likelihood's derivatives."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numba import njit
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.families.distributions.criteria import Stack
from lostat.methods.families.distributions.laws import Laws
from lostat.methods.numerics.differences import Expansion, Rows
from lostat.methods.numerics.gamma import log_gamma

_kernel = njit(nogil=True, cache=True, error_model="numpy")


def has_one_peak(family: Laws, stack: Stack) -> bool:
    """Tell whether the log likelihood is known to be concave in some smooth form of θ."""
    if family.name == "gamma":  # an exponential family, unless it is censored
        return not family.free_loc and stack.censored is None
    # A log-concave density of x or log x, censored or not, in 1/scale and loc/scale.
    on_logs = family.name in ("weibull_min", "lognorm", "fisk", "expon") and not family.free_loc
    return on_logs or family.name in ("norm", "logistic", "gumbel_r", "gumbel_l")


def exact_estimates(family: Laws, samples: FloatArray) -> FloatArray | None:
    """Return the maximum-likelihood θ of complete samples, or None if it has no closed form."""
    x = samples - family.fixed.get("loc", 0.0)
    match family.name, family.names:
        case "norm", ("loc", "scale"):
            columns = [x.mean(axis=1), x.std(axis=1)]
        case "lognorm", ("s", "scale"):
            columns = [np.log(x).std(axis=1), np.exp(np.log(x).mean(axis=1))]
        case "laplace", ("loc", "scale"):
            median = np.median(x, axis=1)
            columns = [median, np.abs(x - median[:, None]).mean(axis=1)]
        case "expon", ("loc", "scale"):
            columns = [x.min(axis=1), (x - x.min(axis=1, keepdims=True)).mean(axis=1)]
        case "uniform", ("loc", "scale"):
            columns = [x.min(axis=1), np.ptp(x, axis=1)]
        case "uniform", ("scale",):
            columns = [x.max(axis=1)]
        case ("expon", ("scale",)) | ("poisson", ("mu",)):
            columns = [x.mean(axis=1)]
        case "bernoulli" | "binom", ("p",):
            columns = [x.mean(axis=1) / family.fixed.get("n", 1)]
        case "geom", ("p",):
            columns = [1 / x.mean(axis=1)]
        case _:
            return None
    return np.column_stack(columns)


def exact_derivatives(family: Laws, stack: Stack) -> Callable[[FloatArray, Rows], Expansion] | None:
    """Return a function giving the log likelihood, gradient and Hessian; None with no formula."""
    complete = stack.censored is None
    match family.name, family.names:
        case "genextreme", ("c", "loc", "scale") if complete:
            return partial(_extreme_value, stack.values)
        case "weibull_min", ("c", "scale"):
            failed = (
                np.ones(stack.values.shape, bool) if stack.censored is None else ~stack.censored
            )
            return partial(_weibull, np.log(np.maximum(stack.values, 0)), failed)
        case "gamma", ("a", "scale") if complete:
            means = stack.values.mean(axis=1), np.log(stack.values).mean(axis=1)
            return partial(_gamma, stack.values.shape[1], *means)
    return None


@_kernel
def _extreme_value(samples: FloatArray, points: FloatArray, rows: Rows) -> Expansion:
    """Return the GEV's log likelihood, with its gradient and Hessian.

    In (c, loc, log scale). A term is (1 − c) w − exp(w), with w = log(1 − cz) / c.
    """
    count, n = len(rows), samples.shape[1]
    values, gradients, hessians = np.empty(count), np.empty((count, 3)), np.empty((count, 3, 3))
    for k in range(count):
        c, loc, log_scale = points[k]
        c = c if abs(c) > 1e-6 else 1e-6  # the derivatives in c divide by it
        rate, over_c = np.exp(-log_scale), 1 / c
        total = by_c = by_z = by_s = by_cc = by_cz = by_cs = by_zz = by_zs = by_ss = 0.0
        for x in samples[rows[k]]:
            z = (x - loc) * rate
            w = np.log1p(-c * z) * over_c
            power, r = np.exp(w), 1 / (1 - c * z)
            slope = 1 - c - power
            w_c = -(z * r + w) * over_c
            w_cc = -(z * z * r * r + 2 * w_c) * over_c
            term_z = -slope * r
            term_zz = -(slope * c + power) * r * r
            term_cz = r * (1 - slope * z * r + power * w_c)
            total += (1 - c) * w - power
            by_c += slope * w_c - w
            by_z += term_z
            by_s += z * term_z
            by_cc += slope * w_cc - (2 + power * w_c) * w_c
            by_cz += term_cz
            by_cs += z * term_cz
            by_zz += term_zz
            by_zs += z * term_zz
            by_ss += z * z * term_zz
        values[k] = total - n * log_scale
        gradient, hessian = gradients[k], hessians[k]
        gradient[0], gradient[1], gradient[2] = by_c, -by_z * rate, -by_s - n
        hessian[0, 0], hessian[1, 1], hessian[2, 2] = by_cc, by_zz * rate**2, by_s + by_ss
        hessian[0, 1] = hessian[1, 0] = -by_cz * rate
        hessian[0, 2] = hessian[2, 0] = -by_cs
        hessian[1, 2] = hessian[2, 1] = (by_z + by_zs) * rate
    return values, gradients, hessians


@_kernel
def _weibull(
    logs: FloatArray, failed: NDArray[np.bool_], points: FloatArray, rows: Rows
) -> Expansion:
    """Return a censored Weibull's log likelihood, with its gradient and Hessian.

    In (log c, log scale). The cumulative hazard is exp(w), with w = c (log x − log scale).
    """
    count = len(rows)
    values, gradients, hessians = np.empty(count), np.empty((count, 2)), np.empty((count, 2, 2))
    for k, row in enumerate(rows):
        log_c, log_scale = points[k]
        c = np.exp(log_c)
        failures = failed_w = failed_logs = hazard = hazard_w = hazard_ww = 0.0
        for i, log_x in enumerate(logs[row]):
            w = c * (log_x - log_scale)
            if failed[row, i]:
                failures, failed_w, failed_logs = failures + 1, failed_w + w, failed_logs + log_x
            if w > -np.inf:
                power = np.exp(w)
                hazard += power
                hazard_w += power * w
                hazard_ww += power * w * w
        values[k] = failures * log_c + failed_w - failed_logs - hazard
        gradients[k, 0], gradients[k, 1] = failures + failed_w - hazard_w, c * (hazard - failures)
        hessians[k, 0, 0], hessians[k, 1, 1] = failed_w - hazard_w - hazard_ww, -c * c * hazard
        hessians[k, 0, 1] = hessians[k, 1, 0] = c * (hazard - failures + hazard_w)
    return values, gradients, hessians


def _gamma(
    n: int,
    means: FloatArray,
    mean_logs: FloatArray,
    points: FloatArray,
    rows: Rows,
) -> Expansion:
    """Return the gamma's log likelihood, gradient and Hessian, in (log a, log scale)."""
    a, log_scale = np.exp(points[:, 0]), points[:, 1]
    mean, mean_log = means[rows] * np.exp(-log_scale), mean_logs[rows] - log_scale
    value, slope, bend = log_gamma(a)
    values = (a - 1) * mean_log - mean - value - log_scale
    by_a, by_aa = a * mean_log - slope, a * mean_log - bend
    hessians = np.column_stack([by_aa, -a, -a, -mean]).reshape(-1, 2, 2)
    return n * values, n * np.column_stack([by_a, mean - a]), n * hessians
