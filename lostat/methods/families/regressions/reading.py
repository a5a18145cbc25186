"""Reading a statsmodels fit into a model, and refusing what would not be simulated faithfully."""

from typing import Any

import numpy as np

from lostat.methods.families.regressions.attributes import (
    OWN_MODEL,
    class_name,
    column,
    read_link,
    total_offset,
    unsupported,
)
from lostat.methods.families.regressions.base import Regression
from lostat.methods.families.regressions.generalized import Generalized
from lostat.methods.families.regressions.linear import Linear
from lostat.methods.families.regressions.links import Link, Response
from lostat.methods.families.regressions.mixed_model import read_mixed
from lostat.methods.families.regressions.readers import READERS, negative_binomial_glm
from lostat.methods.families.regressions.refit import compare_fits
from lostat.methods.families.regressions.robust import Robust, read_robust

_DISCRETE: dict[str, tuple[Response, str]] = {
    "Logit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
    "Poisson": ("poisson", "log"),
}
_FAMILIES: dict[str, Response] = {"Binomial": "binomial", "Poisson": "poisson", "Gamma": "gamma"}
_WEIGHTS = {"WLS": ("weights",), "GLM": ("freq_weights", "var_weights", "n_trials")}


def read_fit(fit: Any) -> Regression:
    """Build the model of a fit. statsmodels is never imported: its classes are known by name."""
    model = getattr(fit, "model", None)
    if model is None or not hasattr(fit, "params"):
        hint = "; call its .fit() first" if hasattr(fit, "endog") else ""
        hint = "; for a Model, call lostat.interval" if hasattr(fit, "simulate") else hint
        raise TypeError(f"fit must be a fitted statsmodels model; got {type(fit).__name__}{hint}")
    kind = class_name(model)
    if kind not in ("OLS", "WLS", "GLM", "MixedLM", *_DISCRETE, *READERS):
        raise unsupported(type(model).__name__)
    _check_plain(fit)
    built = _build(fit, kind)
    if getattr(fit, "cov_type", "nonrobust") != "nonrobust":
        built = read_robust(fit, built)
    built.response_name = str(model.endog_names)
    built.row_labels = model.data.row_labels
    built.column_names = model.endog_names if isinstance(model.endog_names, list) else ()
    built.fitted_response = np.asarray(model.data.orig_endog).squeeze()
    is_timed = kind == "PHReg"
    built.observed = built.coerce_data(
        (model.endog, model.status == 0) if is_timed else model.endog
    )
    if kind != "MixedLM" and not isinstance(built, Robust):
        built.remarks = compare_fits(fit, built)
    return built


def _build(fit: Any, kind: str) -> Regression:
    """Build the family of a fit whose model has the class named `kind`."""
    model = fit.model
    if kind in READERS:
        return READERS[kind](fit)
    if kind == "GLM" and class_name(model.family) == "NegativeBinomial":
        return negative_binomial_glm(fit)
    matrix = np.asarray(model.exog, dtype=float)
    names = [str(name) for name in model.exog_names[: matrix.shape[1]]]
    if kind == "MixedLM":
        return read_mixed(fit, matrix, names)
    # Every model keeps any keyword that it is given, even one that it ignores.
    used = {name: column(model, name, 1.0) for name in _WEIGHTS.get(kind, ())}
    ones = np.ones(len(matrix))
    weights = np.prod([ones, *used.values()], axis=0)
    offset = total_offset(model) if kind in ("GLM", "Poisson") else column(model, "offset", 0.0)
    if not (weights > 0).all():
        raise ValueError("some observations have a weight of zero. Drop them and fit again")
    if kind in ("OLS", "WLS"):
        return Linear(
            matrix,
            names,
            np.append(fit.params, fit.scale),
            weights=weights,
            offset=np.zeros(len(matrix)),
        )
    if kind == "GLM":
        response, link = _read_family(fit)
    else:
        response, link = _DISCRETE[kind][0], Link(_DISCRETE[kind][1])
    if response is None:
        return Linear(
            matrix, names, np.append(fit.params, fit.scale), weights=weights, offset=offset
        )
    if response == "binomial" and (weights != np.rint(weights)).any():
        raise ValueError("a binomial model's weights must be whole numbers of trials")
    return Generalized(
        matrix,
        names,
        np.append(fit.params, [fit.scale] * (response == "gamma")),
        response=response,
        link=link,
        weights=weights,
        trials=used.get("n_trials", ones),
        offset=offset,
        frequencies=used.get("freq_weights", ones),
        by_deviance=str(getattr(model, "scaletype", None)).lower() == "dev",
    )


def _check_plain(fit: Any) -> None:
    """Refuse a fit that is not the model's plain maximum, with its plain standard errors."""
    needs_predictors = class_name(fit.model) not in ("AutoReg", "OrderedModel")
    if fit.model.endog is None or (needs_predictors and fit.model.exog is None):
        raise ValueError("the fit has no predictors, or its data were removed. Fit it again")
    kind = type(fit).__name__
    penalized = "Regularized" in kind or kind.startswith("L1")
    if penalized or getattr(fit, "method", "") == "elastic_net":
        raise ValueError(f"from_statsmodels cannot repeat a regularized fit. {OWN_MODEL}")
    if getattr(fit, "constraints", None) is not None or hasattr(fit, "results_constrained"):
        raise ValueError(f"from_statsmodels cannot repeat a constrained fit. {OWN_MODEL}")


def _read_family(fit: Any) -> tuple[Response | None, Link]:
    """Return a GLM's response, which is None for least squares, and its link."""
    family = fit.model.family
    kind, link = class_name(family), read_link(family.link)
    response = _FAMILIES.get(kind)
    if response is None:
        known = kind == "Gaussian" and link == Link("power", 1.0)
    else:
        known = link.name in ("log", "power") or (link.for_probabilities and kind == "Binomial")
    if not known:
        names = f"{type(family).__name__} family with the link {type(family.link).__name__}"
        raise unsupported(f"a GLM of the {names}")
    scale = getattr(fit.model, "scaletype", None)
    if response in ("binomial", "poisson"):
        if fit.scale != 1:
            raise ValueError(
                f"the fit has a scale of {fit.scale:.3g}, and a quasi-{response} model names no "
                "law to simulate. For counts that vary too much, fit sm.NegativeBinomial"
            )
    elif scale is not None and not isinstance(scale, str):
        raise ValueError(f"from_statsmodels estimates the scale, which this fit fixes. {OWN_MODEL}")
    elif (column(fit.model, "freq_weights", 1.0) != 1).any():
        raise ValueError(f"a {kind} GLM cannot have freq_weights here. Repeat the rows instead")
    return response, link
