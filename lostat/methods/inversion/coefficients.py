"""`lostat.confint`: the intervals of a statsmodels fit, beside Wald's."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from scipy import special

from lostat.methods.inversion.intervals import interval
from lostat.methods.model import FamilyModel
from lostat.methods.numerics.derivatives import jacobian
from lostat.methods.results import ConfidenceInterval
from lostat.methods.several import IntervalTable


def confint(fit: Any, targets: Any = None, **options: Any) -> IntervalTable:
    """Compute `interval` for each coefficient of a statsmodels fit, with Wald's interval beside it.

    Parameters
    ----------
    fit : statsmodels results
        Any that `Model.from_statsmodels` takes.
    targets : str, callable, sequence of str or mapping, optional
        Parameters' names or functions of theta; by default every coefficient.
    **options
        Those of `interval`, such as `confidence_level`, `value`, `simultaneous` and `rng`.

    Returns
    -------
    IntervalTable
        A dict of results that prints as a table. Wald's intervals are the fit's own, or by the
        delta method where it has none. They are never simultaneous.

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320.

    Examples
    --------
    >>> import lostat
    >>> import statsmodels.api as sm
    >>> fit = sm.Poisson([0, 1, 1, 4, 3, 9], sm.add_constant(range(6))).fit(disp=False)
    >>> list(lostat.confint(fit, rng=1).to_pandas().columns)
    ['estimate', 'low', 'high', 'wald_low', 'wald_high']
    """
    from lostat.methods.families.regressions.reading import read_fit

    if "alpha" in options:
        raise TypeError("confint takes confidence_level, which is 1 - alpha")
    family = read_fit(fit)
    if not family.names:
        raise ValueError("the fit has no coefficients; lrtest can compare it with one that has")
    if targets is None:
        targets = family.coefficients
    elif isinstance(targets, str) or callable(targets):
        targets = {targets if isinstance(targets, str) else "target": targets}
    elif not isinstance(targets, Mapping) and np.iterable(targets):
        targets = list(targets)
    model = FamilyModel(family, targets, "from_statsmodels(")
    table: IntervalTable = interval(family.observed, model, **options)
    table.wald = {label: _wald(fit, model, label, result) for label, result in table.items()}
    return table


def _wald(fit: Any, model: FamilyModel, label: Hashable, result: Any) -> ConfidenceInterval:
    """Return Wald's interval for one target, at the level and on the sides of its result."""
    tail = (1 - result.confidence_level) / (2 if result.alternative == "two-sided" else 1)
    low, high = _from_the_fit(fit, model, label, tail) or _from_information(model, label, tail)
    return ConfidenceInterval(
        -math.inf if result.alternative == "less" else low,
        math.inf if result.alternative == "greater" else high,
    )


def _from_the_fit(
    fit: Any, model: FamilyModel, label: Hashable, tail: float
) -> tuple[float, float] | None:
    """Return the limits that the fit's own covariance gives, by the delta method.

    The fit may hold some parameters on another scale, as it does an ordinal model's thresholds. A
    target that depends on any of those gets None.
    """
    theta, target, own = model.family.start, model.target[label], np.ravel(fit.params, "F")
    size = min(len(own), len(theta))
    units = np.where(theta == 0, 1, np.abs(theta))
    slopes = jacobian(lambda u: target(theta + u * units), 0 * theta, 1e-5) / units
    used = np.flatnonzero(slopes)
    if not len(used) or used[-1] >= size or not np.allclose(own[used], theta[used], 1e-9, 0):
        return None
    try:
        covariance = np.asarray(fit.cov_params())[np.ix_(used, used)]
    except ValueError:  # statsmodels could not invert its Hessian
        return None
    variance = slopes[used] @ covariance @ slopes[used]
    freedom = getattr(fit, "df_resid_inference", None) or getattr(fit, "df_resid", None)
    score = special.stdtrit(freedom, tail) if getattr(fit, "use_t", False) else special.ndtri(tail)
    half = -score * math.sqrt(variance) if variance > 0 else math.nan
    return float(target(theta) - half), float(target(theta) + half)


def _from_information(model: FamilyModel, label: Hashable, tail: float) -> tuple[float, float]:
    """Return Wald's limits from the observed information, or NaN if there is no standard error."""
    from lostat.methods.likelihood.profile import Profile
    from lostat.methods.likelihood.wald import standard_error

    family, target = model.family, model.target[label]
    try:
        maxima = family.maxima(family.coerce_data(family.observed), target)
        profile = Profile(maxima, target, family.limits(target) or (-math.inf, math.inf))
        half = -special.ndtri(tail) * standard_error(profile)
    except (ValueError, NotImplementedError):  # the estimate is on a bound, a kink or a plateau
        return math.nan, math.nan
    return float(profile.estimate - half), float(profile.estimate + half)
