"""The results of other libraries, and our own, as mappings from keys to values."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields as dataclass_fields
from dataclasses import is_dataclass
from numbers import Real
from typing import Any

import numpy as np

from lostat.cube.format.names import LENGTH
from lostat.methods.results import IntervalResult, Result, SetResult
from lostat.study.definition.labels import BadResult, has_any, is_pandas, positions
from lostat.study.definition.synonyms import renamed

Fields = dict[str, Any]

_ATTRIBUTES = ("estimate", "low", "high", "pvalue", "standard_error", "statistic")
# These families' sets need not be intervals, so their cubes always have `covered`.
_ALWAYS_ASKED = ("lostat.methods.likelihood.", "lostat.methods.local.guaranteed")


def from_object(result: Any, level: float, truth: Callable[[], Any], is_scalar: bool) -> Fields:
    """Read a result by its attributes. `truth()` is the point that a set should hold, or None."""
    fields: Fields = {key: getattr(result, key, None) for key in _ATTRIBUTES}
    fields = {key: x for key, x in fields.items() if x is not None and not callable(x)}
    fields |= _under_other_names(result, fields)
    interval = getattr(result, "confidence_interval", None)
    if callable(interval):  # SciPy's tests compute theirs on request
        interval = interval(level)
    if interval is not None:
        fields["low"], fields["high"] = interval
    if isinstance(result, IntervalResult):
        if len(result.pieces) != 1 or type(result).__module__.startswith(_ALWAYS_ASKED):
            fields |= _covered_field(result, truth())
        return fields | _length(result.pieces)
    region = getattr(result, "region", None)
    if isinstance(result, Result):
        # Limits for each of several coefficients are judged one by one.
        if region is None and isinstance(result, SetResult) and interval is None:
            region = result
    elif hasattr(result, "contains"):  # a user's own class
        region = result
    if not isinstance(result, Result) and (pieces := getattr(result, "pieces", None)) is not None:
        fields = from_pieces(pieces, truth()) | fields
    if region is not None:
        if is_scalar:
            fields = {key: value for key, value in fields.items() if np.size(value) == 1}
        fields |= _covered_field(region, truth()) | {"volume": getattr(region, "volume", None)}
    return fields


def _under_other_names(result: Any, fields: Fields) -> Fields:
    """Read fields such as `se` and `lower` of a user's named tuple, dataclass or namespace."""
    if type(result).__module__.startswith(("lostat.", "scipy.")):
        return {}
    if is_dataclass(result):
        names = [item.name for item in dataclass_fields(result)]
    else:
        names = list(getattr(result, "_fields", None) or getattr(result, "__dict__", ()))
    shape = np.shape(fields.get("estimate", 0))

    def is_like_estimate(value: Any) -> bool:
        """Tell whether a value is numeric and shaped as the estimate, unlike `se="robust"`."""
        is_numeric = isinstance(value, Real | np.ndarray) or is_pandas(value, 1)
        return is_numeric and np.shape(value) == shape and np.asarray(value).dtype.kind in "fiu"

    names = [name for name in names if is_like_estimate(getattr(result, name))]
    keys = renamed([*fields, *names])
    return {key: getattr(result, name) for name, key in keys.items() if key != "statistic"}


def from_pieces(pieces: Any, truth: Any) -> Fields:
    """Read a set that is given as pairs of limits, which may overlap. There may be none."""
    try:
        limits = np.array([tuple(piece) for piece in pieces], dtype=float).reshape(len(pieces), 2)
    except (TypeError, ValueError):
        raise BadResult("pieces must be a list of pairs of limits") from None
    if not (limits[:, 0] <= limits[:, 1]).all():
        raise BadResult("one of the pieces has a limit that is NaN, or a low above its high")
    joined: list[list[float]] = []
    for low, high in sorted(limits.tolist()):
        if joined and low <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], high)
        else:
            joined.append([low, high])
    fields: Fields = {"low": np.inf, "high": -np.inf}
    if joined:
        fields = {"low": joined[0][0], "high": joined[-1][1]}
    if len(joined) > 1 and _is_known(truth):
        fields["covered"] = any(low <= truth <= high for low, high in joined)
    return fields | _length(joined)


def _covered_field(region: Any, truth: Any) -> Fields:
    """Return {"covered": whether the region holds the truth}, or {} if the truth is unknown."""
    return {"covered": region.contains(truth)} if _is_known(truth) else {}


def _is_known(truth: Any) -> bool:
    """Tell whether a truth is present, with no NaN."""
    return truth is not None and not (np.asarray(truth) != np.asarray(truth)).any()


def _length(pieces: Sequence[Sequence[float]]) -> Fields:
    """Return the total length as a result's field, if there are several pieces."""
    return {LENGTH: float(sum(high - low for low, high in pieces))} if len(pieces) > 1 else {}


def is_fit(result: Any) -> bool:
    """Tell whether a result is a statsmodels fit or contrast, without importing statsmodels."""
    return any(kind.__module__.startswith("statsmodels") for kind in type(result).__mro__) and (
        hasattr(result, "params") or type(result).__name__ == "ContrastResults"
    )


def from_fit(fit: Any, level: float, estimands: Sequence[str] | None) -> Fields:
    """Read a statsmodels fit or contrast, with the limits that it gives at the study's level."""
    if not hasattr(fit, "params"):
        return _from_contrast(fit, level)
    parameters = fit.params
    count = np.size(parameters)
    labels = _coefficient_names(fit, count)
    if np.ndim(parameters) != 1:
        raise BadResult(
            "the fit has a table of coefficients; return a mapping with the values that you want "
            "from its params and bse, or a contrast"
        )
    if estimands is None and count > 1:
        named = f" ({', '.join(map(str, labels[:8]))})" if labels else ""
        raise BadResult(
            f"the fit has {count} coefficients{named}; name those that you want in estimands, or "
            "return a contrast such as fit.t_test(…)"
        )
    chosen: Any = slice(None)
    # A fit to plain arrays makes its names up, so those count only if the estimands use them.
    if estimands and labels and (is_pandas(parameters, 1) or has_any(labels, estimands)):
        chosen = positions(labels, estimands, "the fit")
    fields = {"estimate": np.asarray(parameters)}
    for key, name in (("standard_error", "bse"), ("statistic", "tvalues"), ("pvalue", "pvalues")):
        with suppress(AttributeError, NotImplementedError):  # a penalized fit has none of them
            fields[key] = np.asarray(getattr(fit, name))
    if "standard_error" in fields and hasattr(fit, "conf_int"):
        fields["low"], fields["high"] = np.asarray(fit.conf_int(alpha=_alpha(level))).T
    if hasattr(fit, "cov_re") and hasattr(fit, "k_fe"):
        fields = _with_variances(fit, fields)
    return {key: values[chosen] for key, values in fields.items()}


def _with_variances(fit: Any, fields: Fields) -> Fields:
    """Put a mixed model's variances and covariances in the place of their ratios to its scale.

    The fit's errors, limits and tests are those of the ratios, so the variances have none.
    """
    is_fixed = np.arange(len(fields["estimate"])) < fit.k_fe
    estimate = np.where(is_fixed, 1, fit.scale) * fields["estimate"]
    return {key: np.where(is_fixed, x, np.nan) for key, x in fields.items()} | {
        "estimate": estimate
    }


def lacks_names(fit: Any, estimands: Sequence[str] | None) -> bool:
    """Tell whether a fit's coefficients can be matched to several estimands only by position.

    That is so if `params` is a NumPy array, and no coefficient is named after an estimand. It is
    False for fewer than two estimands, and for pandas `params`, whose labels are checked later.
    """
    if len(estimands or ()) < 2 or not isinstance(getattr(fit, "params", None), np.ndarray):
        return False
    return not has_any(_coefficient_names(fit, fit.params.size), estimands or ())


def _coefficient_names(fit: Any, count: int) -> list[Any]:
    """Return the names of a fit's `count` coefficients, or none if they are unknown."""
    if is_pandas(fit.params, 1):
        return list(fit.params.index)
    model = getattr(fit, "model", None)
    names = getattr(getattr(model, "data", None), "param_names", None)
    names = names or getattr(model, "exog_names", None) or []
    return list(names) if len(names) == count else []


def _from_contrast(contrast: Any, level: float) -> Fields:
    """Read a statsmodels t, F or Wald test. Only a t or z test has an estimate and limits."""
    fields = {"pvalue": contrast.pvalue, "statistic": contrast.statistic}
    if getattr(contrast, "effect", None) is not None and contrast.distribution in ("t", "norm"):
        fields |= {"estimate": contrast.effect, "standard_error": contrast.sd}
        fields["low"], fields["high"] = np.asarray(contrast.conf_int(alpha=_alpha(level))).T
    return fields


def _alpha(level: float) -> float:
    """Return 1 − level, rounded so that 0.95 gives exactly 0.05.

    The limits are then those of a direct call, to the last bit.
    """
    return round(1 - level, 15)
