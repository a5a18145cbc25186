"""Choosing the measures that a table or a plot shows, among the columns of a tidy summary."""

from collections.abc import Iterable

import pandas as pd

from lostat.core.errors import UsageError, unknown
from lostat.report.nominal import split_level
from lostat.report.tidy import COUNTS

_NEEDS = {
    "relative_precision": "compares two methods: use --compare A,B or cube.compare",
    "adjusted_power": "needs p-values and null cells: give --null FACTOR=A or summary(null=…)",
    "model_se": "needs a method that returns a standard_error",
    "model_se_relative_error": "needs a method that returns a standard_error",
    "median_length": "needs a method that returns an interval",
    "bias_eliminated_coverage": "needs a method that returns an interval",
}
_SECONDARY = (
    *("miss_below", "miss_above", "sd_length", "median_length", "coverage_with_failures"),
    *("bias_eliminated_coverage", "mse", "relative_bias", "model_se_relative_error", "seconds"),
    *("adjusted_power", "mean_statistic"),
)


def all_measures(rows: pd.DataFrame, dims: Iterable[str]) -> list[str]:
    """Return the columns that are neither labels, errors nor counts."""
    others = {*dims, *COUNTS, "is_null"}
    errors = {f"{name}_mcse" for name in rows.columns}
    return [name for name in rows.columns if name not in others and name not in errors]


def main_measures(rows: pd.DataFrame, dims: Iterable[str], *, compared: bool = False) -> list[str]:
    """Return the few measures that a reader looks for first, of those that have values."""
    found = [name for name in all_measures(rows, dims) if rows[name].notna().any()]
    levels = {split_level(name)[1] for name in found} - {None}
    skipped = set(_SECONDARY) - ({"mse"} if compared else set())
    if levels == {0.01, 0.05, 0.1}:
        skipped |= {"rejection_rate_0.01", "rejection_rate_0.1"}
    if "coverage" in found:
        skipped |= {"empirical_se", "model_se"}
    main = [x for x in found if x not in skipped and split_level(x)[0] not in skipped]
    return main or found


def find_measures(rows: pd.DataFrame, dims: Iterable[str], wanted: Iterable[str]) -> list[str]:
    """Find measures by name. `rejection_rate` stands for each level, and `all` for everything."""
    known, found = all_measures(rows, dims), []
    for name in wanted:
        stem, level = split_level(name)
        if name == "all":
            matches = [x for x in known if rows[x].notna().any()] or ["n_ok"]
        else:
            matches = [x for x in (*known, *COUNTS) if name in (x, split_level(x)[0])]
            matches = matches or [x for x in known if split_level(x) == (stem, level)]
        if matches:
            found += matches
        elif level is not None and any(split_level(x)[0] == stem for x in known):
            raise UsageError(f"{name} needs a summary at that level: give alpha {level:g}")
        elif stem in _NEEDS:
            raise UsageError(f"the measure {stem} {_NEEDS[stem]}")
        else:
            raise unknown("measure", name, known)
    return list(dict.fromkeys(found))
