"""A reader for each statsmodels model beyond least squares, the common GLMs and mixed models."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.attributes import (
    column,
    read_link,
    total_offset,
    unsupported,
)
from lostat.methods.families.regressions.autoregression import Autoregression
from lostat.methods.families.regressions.base import Regression
from lostat.methods.families.regressions.beta import Beta
from lostat.methods.families.regressions.categories import Multinomial, Ordinal
from lostat.methods.families.regressions.counts import Counts, ZeroInflated
from lostat.methods.families.regressions.cox import Cox
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.regressions.links import PROBABILITY_LINKS, Link


def _params(fit: Any) -> FloatArray:
    """Return a fit's parameters as a vector, category by category, as its covariance has them."""
    return np.asarray(fit.params, float).ravel(order="F")


def _parts(model: Any, *matrices: Any) -> list[Predictors]:
    """Wrap each matrix as `Predictors`, taking the model's parameter names in order."""
    names, parts = [str(name) for name in model.exog_names], []
    for given in matrices:
        matrix = np.empty((len(model.endog), 0)) if given is None else np.asarray(given, float)
        parts.append(Predictors(matrix, names[: matrix.shape[1]]))
        names = names[matrix.shape[1] :]
    return parts


def _counts(model: Any, predictors: Predictors, start: FloatArray) -> Counts:
    """Build the family of a Poisson, geometric or negative binomial model."""
    method = getattr(model, "loglike_method", None)
    power = getattr(model, "parameterization", 1 if method == "nb1" else 2)
    alpha = 0.0 if type(model).__name__ == "Poisson" else 1.0 if method == "geometric" else None
    return Counts(predictors, total_offset(model), start, alpha=alpha, power=float(power))


def _negative_binomial(fit: Any) -> Counts:
    return _counts(fit.model, _parts(fit.model, fit.model.exog)[0], _params(fit))


def negative_binomial_glm(fit: Any) -> Counts:
    model = fit.model
    if read_link(model.family.link).name != "log":
        raise unsupported(
            f"a negative binomial GLM with the link {type(model.family.link).__name__}"
        )
    if fit.scale != 1:
        raise ValueError(
            f"the fit has a scale of {fit.scale:.3g}, which names no law to simulate. "
            "sm.NegativeBinomial estimates the dispersion instead"
        )
    if any((column(model, name, 1.0) != 1).any() for name in ("freq_weights", "var_weights")):
        raise ValueError(
            "a negative binomial GLM cannot have weights here. Repeat the rows, or give an exposure"
        )
    (predictors,) = _parts(model, model.exog)
    return Counts(predictors, total_offset(model), _params(fit), alpha=float(model.family.alpha))


def _zero_inflated(fit: Any) -> ZeroInflated:
    model, start = fit.model, _params(fit)
    inflation, predictors = _parts(model, model.exog_infl, model.exog)
    counts = _counts(model.model_main, predictors, start[model.k_inflate :])
    return ZeroInflated(inflation, Link(model.inflation), counts, start)


def _ordinal(fit: Any) -> Ordinal:
    model, grid = fit.model, np.linspace(-2, 2, 9)
    # statsmodels' manual writes the complementary log-log law by hand, so a law's values must tell.
    chances = model.cdf(grid)
    links = [x for x in PROBABILITY_LINKS if np.allclose(np.exp(x.log_mean(grid)[0]), chances)]
    if not links:
        raise unsupported("an OrderedModel whose distr is not normal, logistic or Gumbel")
    (predictors,) = _parts(model, model.exog)
    return Ordinal(
        predictors,
        column(model, "offset", 0.0),
        _params(fit),
        thresholds=[str(name) for name in model.exog_names[len(predictors.names) :]],
        link=links[0],
        labels=np.asarray(model.labels).tolist(),
    )


def _multinomial(fit: Any) -> Multinomial:
    model = fit.model
    if not np.array_equal(model.wendog, np.eye(model.J)[model.endog]):
        raise ValueError("each row of an MNLogit must be one outcome, not counts or shares")
    labels = [str(model._ynames_map[k]) for k in range(model.J)]  # noqa: SLF001
    return Multinomial(_parts(model, model.exog)[0], _params(fit), labels)


def _beta(fit: Any) -> Beta:
    model = fit.model
    links = read_link(model.link), read_link(model.link_precision)
    if not links[0].for_probabilities or links[1].name not in ("log", "power"):
        names = f"{type(model.link).__name__} and {type(model.link_precision).__name__}"
        raise unsupported(f"a BetaModel with the links {names}")
    return Beta(_parts(model, model.exog, model.exog_precision), links, _params(fit))


def _autoregression(fit: Any) -> Autoregression:
    model, lags = fit.model, list(fit.model.ar_lags or ())
    (predictors,) = _parts(model, model._x)  # noqa: SLF001
    # The results do not keep their cov_type. The plain variances are a multiple of these.
    ratios = np.diag(fit.cov_params()) / np.square(predictors.to_coefficients).sum(axis=0)
    n, size = predictors.matrix.shape
    if not any(np.allclose(ratios * m, fit.sigma2, rtol=1e-3, atol=0) for m in (n, n - size)):
        raise ValueError(
            "the AutoReg has a robust cov_type, but its interval would be simulated with normal "
            "errors of one variance. Fit it without cov_type if that model holds"
        )
    first = size - len(lags) - (0 if model.exog is None else model.exog.shape[1])
    start = np.append(fit.params, fit.sigma2)
    return Autoregression(
        predictors, start, lags=dict(enumerate(lags, first)), held=len(model.endog) - n
    )


def _cox(fit: Any) -> Cox:
    model = fit.model
    if fit.groups is not None:
        raise ValueError(
            "the PHReg has robust errors by groups, but its interval would be simulated for "
            "independent units. Fit it without groups if they are"
        )
    if column(model, "entry", 0.0).any():
        raise ValueError(
            "a PHReg with entry times cannot be simulated here, as its rows may be parts of one "
            "unit's history. Write it with lostat.Model.from_likelihood"
        )
    if not np.isin(model.status, (0, 1)).all():
        raise ValueError("a PHReg's status must be 1 for a failure and 0 for a censored time")
    strata = np.zeros(len(model.endog)) if model.strata is None else model.strata
    return Cox(
        np.asarray(model.exog, float),
        [str(name) for name in model.exog_names],
        _params(fit),
        offset=column(model, "offset", 0.0),
        strata=np.unique(strata, return_inverse=True)[1],
        efron=model.ties == "efron",
    )


READERS: dict[str, Callable[[Any], Regression]] = {
    "NegativeBinomial": _negative_binomial,
    "NegativeBinomialP": _negative_binomial,
    "ZeroInflatedPoisson": _zero_inflated,
    "ZeroInflatedNegativeBinomialP": _zero_inflated,
    "OrderedModel": _ordinal,
    "MNLogit": _multinomial,
    "BetaModel": _beta,
    "AutoReg": _autoregression,
    "PHReg": _cox,
}
