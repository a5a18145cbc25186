"""Other people's names for the keys of a result, such as `ci_upp` and "Std. Error"."""

import re
from collections.abc import Collection, Iterator
from functools import lru_cache

from lostat.cube.format.names import RESULT_KEYS
from lostat.study.definition.labels import BadResult

# As statsmodels, R and broom have them, in lower case.
_NAMES = {
    "estimate": ("coef", "coef.", "params", "dy/dx", "eff"),
    "standard_error": ("std err", "std.err.", "std. err.", "std. error", "std.error", "bse", "se"),
    "statistic": ("t", "z", "t value", "z value", "tvalues"),
    "pvalue": ("p.value", "p_value", "pvalues", "pval"),
}
_KEYS = {name: key for key, names in _NAMES.items() for name in (key, *names)}
_INTERVAL = r"(mean_ci|ci|cl|con[ft]\.?( int\.)?|conf_?int|interval|limit|bound)"
_PATTERNS = {
    "pvalue": r"p>\|?[tzf]\|?|pr\(>\|?\w+\|?\)",
    "low": rf"({_INTERVAL}[_. ]?)?(lo|low|lower|lwr|lcl|lci|lb)\.?([_. ]?{_INTERVAL})?",
    "high": rf"({_INTERVAL}[_. ]?)?(hi|high|up|upp|upper|upr|ucl|uci|ub)\.?([_. ]?{_INTERVAL})?",
}


@lru_cache(maxsize=1024)
def key_meant(name: str) -> str | None:
    """Return the key of ours that a name usually stands for, if any."""
    found = (key for key, pattern in _PATTERNS.items() if re.fullmatch(pattern, name.lower()))
    return _KEYS.get(name.lower()) or next(found, None)


def tail_named(name: str) -> float | None:
    """Return the probability in a name such as R's "2.5 %" or statsmodels' "[0.025"."""
    if match := re.fullmatch(r"(\d+\.?\d*) ?%|X(\d+\.?\d*)\.\.|\[(0\.\d+)|(0\.\d+)\]", name):
        percent = match[1] or match[2]
        return float(percent) / 100 if percent else float(match[3] or match[4])
    return None


def renamed(names: Collection[str]) -> dict[str, str]:
    """Map names such as `se` to our result keys, unless that key is already among the names.

    One limit alone is not taken, since the other would then count as infinite.
    """
    found: dict[str, str] = {}
    for name in names:
        if (key := key_meant(name)) and key not in names and key not in found.values():
            found[name] = key
    if not {"low", "high"} <= {*names, *found.values()}:
        return {name: key for name, key in found.items() if key not in ("low", "high")}
    return found


def check_one_sided(keys: Collection[str], lacking: str) -> None:
    """Raise if the `lacking` limit, "low" or "high", seems to be there under another name."""
    for key in keys:
        if key != lacking and key_meant(key) == lacking:
            raise BadResult(
                f"the result has one limit and {key!r}; call that {lacking!r}, or give an infinite "
                f"{lacking!r} if the interval is one-sided"
            )


def near_misses(method: str, keys: Collection[str]) -> Iterator[str]:
    """Say which of a method's own keys look meant for one that lostat measures."""
    for key in keys:
        meant = key_meant(key)
        if tail := tail_named(key):
            meant = "low" if tail < 0.1 else "high" if tail > 0.9 else None
        if meant not in (None, "statistic") and meant not in keys:
            yield (
                f"the method {method!r} returns {key!r}, which is only stored and averaged; to "
                f"have it measured, call it {meant!r}"
            )


def may_be_near_miss(key: str) -> bool:
    """Tell quickly whether `near_misses` could have something to say of a key."""
    return key not in RESULT_KEYS and bool(key_meant(key) or tail_named(key))
