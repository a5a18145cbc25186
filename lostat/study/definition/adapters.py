"""The results of other libraries, and our own, as mappings from keys to values."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from lostat.cube.format.names import LENGTH
from lostat.methods.results import IntervalResult, Result, SetResult
from lostat.study.definition.labels import BadResult, has_any, has_every, is_pandas, positions

Fields = dict[str, Any]

_ATTRIBUTES = ("estimate", "low", "high", "pvalue", "standard_error", "statistic")
# These families' sets need not be intervals, so their cubes always have `covered`.
_ALWAYS_ASKED = ("lostat.methods.likelihood.", "lostat.methods.local.guaranteed")
# The columns of coefficient tables in statsmodels, R and broom, in lower case.
_COLUMNS = {
    "estimate": ("coef", "coef.", "params", "dy/dx"),
    "standard_error": ("std err", "std.err.", "std. err.", "std. error", "std.error", "bse", "se"),
    "statistic": ("t", "z", "t value", "z value", "tvalues"),
    "pvalue": ("p>|t|", "p>|z|", "pr(>|t|)", "pr(>|z|)", "p.value", "p_value", "pvalues", "pval"),
    "low": ("conf. int. low", "conf.low", "lower", "ci_lower", "ci_low", "lwr"),
    "high": (
        "conf. int. upp.",
        "cont. int. hi.",
        "conf.high",
        "upper",
        "ci_upper",
        "ci_high",
        "upr",
    ),
}
_KEY_OF_COLUMN = {name: key for key, columns in _COLUMNS.items() for name in (key, *columns)}


def from_object(result: Any, level: float, truth: Callable[[], Any], is_scalar: bool) -> Fields:
    """Read a result by its attributes. `truth()` is the point that a set should hold, or None."""
    fields: Fields = {key: getattr(result, key, None) for key in _ATTRIBUTES}
    fields = {key: x for key, x in fields.items() if x is not None and not callable(x)}
    interval = getattr(result, "confidence_interval", None)
    if callable(interval):  # SciPy's tests compute theirs on request
        interval = interval(level)
    if interval is not None:
        fields["low"], fields["high"] = interval
    if isinstance(result, IntervalResult):
        if len(result.pieces) != 1 or type(result).__module__.startswith(_ALWAYS_ASKED):
            fields |= _asked(result, truth())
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
        fields |= _asked(region, truth()) | {"volume": getattr(region, "volume", None)}
    return fields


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


def _asked(region: Any, truth: Any) -> Fields:
    return {"covered": region.contains(truth)} if _is_known(truth) else {}


def _is_known(truth: Any) -> bool:
    return truth is not None and not (np.asarray(truth) != np.asarray(truth)).any()


def _length(pieces: Sequence[Sequence[float]]) -> Fields:
    return {LENGTH: float(sum(high - low for low, high in pieces))} if len(pieces) > 1 else {}


def is_fit(result: Any) -> bool:
    """Tell a fit or a contrast of statsmodels, without importing it."""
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
    if np.ndim(parameters) != 1 or (estimands is None and count > 1):
        named = f" ({', '.join(map(str, labels[:8]))})" if labels else ""
        raise BadResult(
            f"the fit has {count} coefficients{named}; name those that you want in estimands, or "
            "return a contrast such as fit.t_test(…)"
        )
    chosen: Any = slice(None)
    # A fit to plain arrays makes its names up, so those count only if the estimands use them.
    if estimands and labels and (is_pandas(parameters, 1) or has_any(labels, estimands)):
        chosen = positions(labels, estimands, "the fit")
    fields = {"estimate": np.asarray(parameters)[chosen]}
    for key, name in (("standard_error", "bse"), ("statistic", "tvalues"), ("pvalue", "pvalues")):
        with suppress(AttributeError, NotImplementedError):  # a penalized fit has none of them
            fields[key] = np.asarray(getattr(fit, name))[chosen]
    if "standard_error" in fields and hasattr(fit, "conf_int"):
        fields["low"], fields["high"] = np.asarray(fit.conf_int(alpha=_alpha(level)))[chosen].T
    return fields


def _coefficient_names(fit: Any, count: int) -> list[Any]:
    if is_pandas(fit.params, 1):
        return list(fit.params.index)
    model = getattr(fit, "model", None)
    names = getattr(getattr(model, "data", None), "param_names", None)
    names = names or getattr(model, "exog_names", None) or []
    return list(names) if len(names) == count else []


def _from_contrast(contrast: Any, level: float) -> Fields:
    fields = {"pvalue": contrast.pvalue, "statistic": contrast.statistic}
    if getattr(contrast, "effect", None) is not None and contrast.distribution in ("t", "norm"):
        fields |= {"estimate": contrast.effect, "standard_error": contrast.sd}
        fields["low"], fields["high"] = np.asarray(contrast.conf_int(alpha=_alpha(level))).T
    return fields


def _alpha(level: float) -> float:
    """1 − 0.95 is not 0.05, and the limits should be those of a direct call to the last bit."""
    return round(1 - level, 15)


def from_table(table: Any, level: float, estimands: Sequence[str] | None) -> Fields:
    """Read a DataFrame with a row for each estimand and a column for each key, or the reverse."""
    for name in ("estimand", "term"):
        if name in table.columns:
            table = table.set_index(name)
            break
    if estimands is None:
        if len(table) != 1:
            raise BadResult(
                f"the table has {len(table)} rows; name those that you want in estimands"
            )
    else:
        if not has_any(table.index.tolist(), estimands) and has_every(list(table), estimands):
            table = table.T.infer_objects()
        table = table.iloc[positions(table.index.tolist(), estimands, "the table")]
    if list(table.columns) == [0, 1]:  # as `conf_int` returns it
        table = table.set_axis(["low", "high"], axis=1)
    fields, limits = {}, _limit_columns(list(map(str, table.columns)), level)
    for column, values in table.items():
        key = limits.get(str(column)) or _KEY_OF_COLUMN.get(str(column).lower(), str(column))
        fields[key if key not in table.columns and key not in fields else column] = values.tolist()
    return fields


def _tail(name: str) -> float | None:
    """Return the probability in a name such as R's "2.5 %" or statsmodels' "[0.025"."""
    if match := re.fullmatch(r"(\d+\.?\d*) ?%|\[(0\.\d+)|(0\.\d+)\]", name):
        return float(match[1]) / 100 if match[1] else float(match[2] or match[3])
    return None


def _limit_columns(columns: list[str], level: float) -> dict[str, str]:
    """Find the columns that are named after the tails of an interval at this level."""
    tails = {name: tail for name in columns if (tail := _tail(name)) is not None}
    found = {
        name: "low" if tail < 0.5 else "high"
        for name, tail in tails.items()
        if math.isclose(min(tail, 1 - tail), (1 - level) / 2, rel_tol=0.03)  # R rounds them
    }
    if sorted(found.values()) == ["high", "low"]:
        return found
    if len(tails) == 2 and math.isclose(sum(tails.values()), 1, abs_tol=1e-3):
        raise BadResult(
            f"the columns {' and '.join(map(repr, tails))} are limits at another level than the "
            f"study's {level:g}; declare confidence_level and pass it on, or rename them"
        )
    return {}


def near_misses(method: str, keys: Collection[str]) -> Iterator[str]:
    """Say which of a method's own keys look meant for one that lostat measures."""
    for key in keys:
        meant = _KEY_OF_COLUMN.get(key.lower())
        if tail := _tail(key):
            meant = "low" if tail < 0.1 else "high" if tail > 0.9 else None
        if meant not in (None, "statistic") and meant not in keys:
            yield (
                f"the method {method!r} returns {key!r}, which is only stored and averaged; to "
                f"have it measured, call it {meant!r}"
            )


def may_be_near_miss(key: str) -> bool:
    """Tell quickly whether `near_misses` could have something to say of a key."""
    return key not in _COLUMNS and (key.lower() in _KEY_OF_COLUMN or key.endswith("%"))
