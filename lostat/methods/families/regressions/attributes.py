"""Helpers that read statsmodels' fits. statsmodels is not imported: classes are known by name."""

from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.links import Link

SUPPORTED = (
    "from_statsmodels takes OLS, WLS, Logit, Probit, Poisson, NegativeBinomial(P), "
    "ZeroInflatedPoisson, ZeroInflatedNegativeBinomialP, OrderedModel, MNLogit, BetaModel, "
    "AutoReg, PHReg, MixedLM, and a binomial, Poisson, negative binomial, gamma or Gaussian GLM"
)
FROM_LAW = """Write the law of the response with lostat.Model.from_law. For t errors, that is

    X, y = fit.model.exog, fit.model.endog
    model = lostat.Model.from_law(
        lambda theta: scipy.stats.t(df=4, loc=X @ theta[:-1], scale=theta[-1]),
        target=lambda theta: theta[1],
        start=[*fit.params, y.std()],
        bounds=[(None, None)] * X.shape[1] + [(0, None)],
    )
    result = lostat.interval(y, model)

If the observations are not independent, use lostat.Model.from_likelihood"""
OWN_MODEL = "Write it as a lostat.Model, with its own fit and simulate"
_POWERS = ("power", "identity", "sqrt", "inversepower", "inversesquared")


def unsupported(what: str) -> ValueError:
    """Return the error for a fit that lostat cannot read."""
    return ValueError(f"{SUPPORTED}; got {what}.\n\n{FROM_LAW}")


def class_name(thing: Any) -> str:
    """Return the class name if statsmodels defines it, or else "", as for a user's subclass."""
    kind = type(thing)
    return kind.__name__ if kind.__module__.startswith("statsmodels.") else ""


def column(model: Any, name: str, default: float) -> FloatArray:
    """Return a model's attribute with a value for each row, or the default if it has none."""
    values = getattr(model, name, None)
    return np.zeros(len(model.endog)) + (default if values is None else np.asarray(values, float))


def total_offset(model: Any) -> FloatArray:
    """Return a count model's or a GLM's offset plus its log exposure."""
    return column(model, "offset", 0.0) + column(model, "exposure", 0.0)


def read_link(link: Any) -> Link:
    """Return our `Link` for one of statsmodels'."""
    name = class_name(link).lower().replace("_", "")
    return Link("power", float(link.power)) if name in _POWERS else Link(name)
