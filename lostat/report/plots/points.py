"""One measure of a summary, arranged for plotting."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lostat.core.errors import UsageError, unknown
from lostat.cube.format.names import label_of
from lostat.cube.measures.formulas import Z
from lostat.report.measures import find_measures
from lostat.report.nominal import is_rate, marks, nominal
from lostat.report.plots.canvas import style
from lostat.report.tables import spoken
from lostat.report.tidy import row_dims, tidy


class Points:
    """A measure as arrays over the factors, the estimands and, last, the methods."""

    def __init__(self, summary: xr.Dataset, measure: str) -> None:
        rows, dims = tidy(summary), row_dims(summary)
        found = find_measures(rows, dims, [measure])
        self.measure = f"{measure}_0.05" if f"{measure}_0.05" in found else found[0]
        self.name, self.study = spoken(self.measure), str(summary.attrs.get("study", ""))
        self.compared = summary.attrs.get("compared")
        values = rows[self.measure].to_numpy(dtype=float)
        if not np.isfinite(values).any():
            why = "no replication has succeeded" if not rows["n_ok"].any() else "it has no values"
            raise UsageError(f"{self.name} cannot be plotted for this study: {why}")
        self.factors = [dim for dim in dims if dim != "method"]
        self.coordinates = {dim: summary[dim].values for dim in dims}
        for dim, levels in self.coordinates.items():
            if levels.dtype.kind in "iuf":  # levels that were added later are stored last
                self.coordinates[dim] = np.sort(levels)
        self.labels = {dim: [*map(label_of, x)] for dim, x in self.coordinates.items()}
        self.methods = self.labels.get("method") or [" less ".join(self.compared or ["all"])]
        places = [pd.Index(self.coordinates[dim]).get_indexer(rows[dim]) for dim in self.factors]
        methods = rows["method"] if "method" in dims else self.methods * len(rows)
        places.append(pd.Index(self.methods).get_indexer(methods))
        shape = (*(len(self.labels[dim]) for dim in self.factors), len(self.methods))

        def spread(column: Any, fill: Any = np.nan) -> np.ndarray:
            array = np.full(shape, fill)
            array[tuple(places)] = column
            return array

        self.value = spread(np.where(np.isfinite(values), values, np.nan))
        self.error = spread(rows.get(f"{self.measure}_mcse", np.nan))
        self.error[~np.isfinite(self.error)] = np.nan
        self.nominal = spread(nominal(rows, self.measure, summary.attrs))
        self.marks = spread(marks(rows, self.measure, summary.attrs), "")
        self.null = spread(rows.get("is_null", np.nan))
        self.is_rate = is_rate(self.measure) and not self.compared
        self.low, self.high = (self.value + sign * Z * self.error for sign in (-1, 1))
        if self.is_rate:
            self.low, self.high = self.low.clip(0, 1), self.high.clip(0, 1)
        counts = rows.drop_duplicates([dim for dim in dims if dim != "estimand"] or None)
        self._left_out = {
            "failed": int(counts["n_failed"].sum()),
            "not yet run": int(counts["n_pending"].sum()),
            "infinite": int(np.isinf(values).sum()),
        }

    @property
    def title(self) -> str:
        """The study, with the factors that have only one level."""
        fixed = [dim for dim in self.factors if len(self.labels[dim]) == 1]
        return ": ".join(filter(None, [self.study, self.place(fixed, [0] * len(fixed))]))

    @property
    def caveat(self) -> str:
        """Say what the figure does not show."""
        nouns = {"failed": "results", "not yet run": "results", "infinite": "values"}
        parts = [f"{n:,} {nouns[why]} {why}" for why, n in self._left_out.items() if n]
        return f"Left out: {', '.join(parts)}." if parts else ""

    def axis(self, factor: str) -> int:
        if factor not in self.factors:
            raise unknown("factor", factor, self.factors)
        return self.factors.index(factor)

    def place(self, factors: Sequence[str], positions: Sequence[int]) -> str:
        pairs = zip(factors, positions, strict=True)
        return ", ".join(f"{dim} = {self.labels[dim][i]}" for dim, i in pairs)

    def panels(self, *inside: str) -> list[tuple[str, tuple[Any, ...]]]:
        """Return a title and an index for each setting of the other factors that has a value."""
        for factor in inside:
            self.axis(factor)
        outside = [dim for dim in self.factors if dim not in inside]
        varying = [dim for dim in outside if len(self.labels[dim]) > 1]
        found = []
        for positions in np.ndindex(*(len(self.labels[dim]) for dim in outside)):
            at = dict(zip(outside, positions, strict=True))
            index = tuple(at.get(dim, slice(None)) for dim in self.factors)
            if np.isfinite(self.value[index]).any():
                found.append((self.place(varying, [at[dim] for dim in varying]), index))
        return found

    def drawn(self) -> list[tuple[int, str, dict[str, Any]]]:
        """Return the position, name and style of each method that has a value."""
        return [
            (i, method, style(i))
            for i, method in enumerate(self.methods)
            if np.isfinite(self.value[..., i]).any()
        ]

    def default_x(self) -> str | None:
        """Prefer a factor that leads away from the null, then a numeric one, then a long one."""

        def merit(factor: str) -> tuple[bool, bool, bool, int]:
            axis, count = self.axis(factor), len(self.labels[factor])
            effect = (self.null == 1).any(axis=axis) & (self.null == 0).any(axis=axis)
            return count > 1, bool(effect.any()), self.is_numeric(factor), count

        return max(reversed(self.factors), key=merit, default=None)

    def is_numeric(self, factor: str) -> bool:
        levels = self.coordinates[factor]
        return levels.dtype.kind in "iuf" and bool(np.isfinite(levels).all())
