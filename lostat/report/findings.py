"""What a study found, in words: who misses the level and where, and the largest biases."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lostat.report.digits import decimals, rounded
from lostat.report.formats import Entry, Grid
from lostat.report.names import Names
from lostat.report.nominal import nominal
from lostat.report.tidy import Tidy

# The chance of any false finding about one measure, over all of a study's cells and methods.
_RISK = 0.05
# Stricter, since cells share their data if a factor only tunes the methods.
_POOLED_RISK = 0.001
_SLIGHT = 0.1  # of the nominal rate of errors: Bradley's (1978) stringent criterion
_FEW = 0.09  # of the cells. A limit that rules out fewer says nothing of where the misses lie.
_KINDS = ("liberal", "conservative", "")
_MOST_PLACES, _MOST_BIASES = 3, 5


class Finding(NamedTuple):
    """One sentence about one method."""

    method: str
    kind: str  # liberal, conservative, or empty if neither is clear or the miss is slight
    text: str


class Findings:
    """Writes the findings of one summary."""

    def __init__(self, tidy: Tidy, names: Names) -> None:
        self._tidy, self._names = tidy, names
        factors = (dim for dim in tidy.dims if dim not in ("method", *tidy.settings))
        self._factors = [dim for dim in factors if len(tidy.levels[dim]) > 1]
        # A scenario's name stands for its columns.
        self._places = [
            x for x in self._factors if not tidy.has_names or x not in tidy.scenario_columns
        ]
        self._methods = [
            (names.level("method", label), tidy.codes["method"] == code)
            for code, label in enumerate(tidy.levels["method"])
        ]

    def levels(self) -> dict[str, list[Finding]]:
        """Judge each method's coverage, and its size, by exact binomial tests."""
        sizes = {self._tidy.rejection_rate(x): f"Size at {x:g}" for x in self._tidy.judged_levels}
        titles = {"coverage": "Coverage"} | sizes
        found = {title: self._level(measure) for measure, title in titles.items()}
        return {title: findings for title, findings in found.items() if findings}

    def biases(self) -> Grid | None:
        """Return a table of the largest biases that are beyond Monte Carlo error, if any."""
        tidy = self._tidy
        bias, error, spread = map(tidy.values, ("bias", "bias_mcse", "empirical_se"))
        known = np.isfinite(bias) & np.isfinite(error)
        if not known.any():
            return None
        with np.errstate(all="ignore"):
            chance = 2 * special.stdtr(tidy.counts("bias") - 1, -np.abs(bias / error))
            standardized = bias / spread
        rounding = np.abs(bias) <= 1e-12 * np.abs(tidy.values("mean_estimate"))
        # Methods that share their estimate share a row.
        alike: dict[tuple[float, ...], list[int]] = {}
        for row in np.flatnonzero(known).tolist():
            place = (tidy.codes[dim][row] for dim in self._places)
            alike.setdefault((*place, bias[row], error[row]), []).append(row)
        sharing = {rows[0]: rows for rows in alike.values()}
        firsts = np.array([*sharing])
        clear = firsts[(~rounding & (chance < _RISK / len(firsts)))[firsts]]
        # Estimands may have different units.
        size = np.abs(standardized if "estimand" in self._factors else bias)
        rows = clear[np.argsort(-size[clear], kind="stable")][:_MOST_BIASES]
        places, dims = decimals(bias[rows], error[rows], rate=False), self._places
        lines = [
            (
                (
                    self._named(sharing[row]),
                    *(self._names.level(dim, self._label(dim, row)) for dim in dims),
                ),
                [
                    Entry(rounded(bias[row], places), rounded(error[row], places, significant=2)),
                    Entry(rounded(standardized[row], 2)),
                ],
            )
            for row in rows
        ]
        note = f"{len(clear):,} of {len(firsts):,} biases are clearly beyond Monte Carlo error."
        headings: list[tuple[str, ...]] = [("bias",), ("in empirical SEs",)]
        stub = [*map(self._names.factor, ["method", *dims])]
        return Grid(stub, headings, lines, notes=[note], ranked=True)

    def failures(self) -> list[Finding]:
        """Say how often each method failed, and where most."""
        tidy, found = self._tidy, []
        once = tidy.codes["estimand"] == 0 if "estimand" in tidy.codes else True
        failed, ran = tidy.values("n_failed"), tidy.values("n_failed") + tidy.values("n_ok")
        for method, rows in self._methods:
            if count := int(failed[rows & once].sum()):
                shares = np.where(rows, failed / np.maximum(ran, 1), 0)
                text = f"failed in {count:,} of {ran[rows & once].sum():,.0f} replications"
                if where := self._place(int(shares.argmax()), but="estimand"):
                    text += f"; most often, in {shares.max():.1%}, at {where}"
                found.append(Finding(method, "", f"{text}."))
        return found

    def _level(self, measure: str) -> list[Finding]:
        """Say where each method's coverage or size misses its level, allowing for many tests."""
        tidy = self._tidy
        found: list[Finding] = []
        pooled: list[Finding] = []
        value, level, n = tidy.values(measure), nominal(tidy, measure), tidy.counts(measure)
        judged = np.isfinite(value) & np.isfinite(level)
        errs = np.abs((measure == "coverage") - np.where(judged, [value, level], 0.5))
        errors, trials = np.rint(errs[0] * n).astype(int), n.astype(int)
        chances = {
            "liberal": special.bdtrc(errors - 1, trials, errs[1]),
            "conservative": special.bdtr(errors, trials, errs[1]),
        }
        words = ("rejects too often", "rejects too rarely")
        words = ("covers too rarely", "covers too often") if measure == "coverage" else words
        # Inside a null that is part of the region, a good test rejects less than at its boundary.
        is_inside = (
            measure != "coverage"
            and "region" in tidy.attributes
            and any(set(tidy.values("is_null")[x]) == {0, 1} for x in self._settings())
        )
        if is_inside:
            chances["conservative"] = np.ones(len(tidy))
        for method, rows in self._methods:
            if not (rows := rows & judged).any():
                continue
            before, unit = len(found), "cases" if "estimand" in self._factors else "cells"
            for (kind, chance), word in zip(chances.items(), words, strict=True):
                missed = np.flatnonzero(rows & (2 * chance < _RISK / judged.sum()))
                if len(missed):
                    worst = missed[np.argsort(-np.abs(value - level)[missed], kind="stable")]
                    count = f" in {len(missed):,} of {rows.sum():,} {unit}" * bool(self._factors)
                    text = f"{word}{count}{self._in_common(missed, rows)}"
                    found.append(Finding(method, kind, f"{text}: {self._list(measure, worst)}."))
            if len(found) == before and is_inside:
                highest = np.flatnonzero(rows)[[value[rows].argmax()]]
                text = (
                    "shows no clear excess inside the null: its highest rate is "
                    f"{self._list(measure, highest)}. lostat.worst_case searches the boundary too."
                )
                pooled.append(Finding(method, "", text))
            elif len(found) == before:
                pooled.append(self._pooled(method, rows, measure, errors, errs[1], words))
        return [x for part in (found, pooled) for kind in _KINDS for x in part if x.kind == kind]

    def _settings(self) -> list[np.ndarray]:
        """Return groups of row indices. The rows of a group differ only in their scenario."""
        tidy = self._tidy
        others = [x for x in tidy.dims if x not in ("scenario", *tidy.scenario_columns)]
        return list(tidy.frame.groupby(others, dropna=False).indices.values())

    def _pooled(
        self,
        method: str,
        rows: np.ndarray,
        measure: str,
        errors: np.ndarray,
        rates: np.ndarray,
        words: tuple[str, str],
    ) -> Finding:
        """Test a method's level over all its cells together.

        A method can miss over all its cells, although each has too few replications to tell.
        """
        tidy = self._tidy
        value, n = tidy.values(measure), tidy.counts(measure)
        # Estimands share their data, and so are not pooled.
        groups = tidy.codes.get("estimand", np.zeros(len(tidy), dtype=int))
        worst = (_POOLED_RISK / (len(self._methods) * (groups.max() + 1)), "", "")
        for group in np.unique(groups[rows]):
            part = rows & (groups == group)
            count, trials = int(errors[part].sum()), int(n[part].sum())
            rate = float(np.average(rates[part], weights=n[part]))
            mean = np.average(value[part], weights=n[part])
            is_slight = abs(count / trials - rate) < _SLIGHT * rate
            text = f"{mean:.{4 if is_slight else 3}f} in {trials:,} replications"
            if "estimand" in self._factors:
                label = tidy.levels["estimand"][group]
                text += f", for {self._names.setting('estimand', label)}"
            chances = special.bdtrc(count - 1, trials, rate), special.bdtr(count, trials, rate)
            for kind, word, chance in zip(_KINDS, words, chances, strict=False):
                if is_slight:
                    kind, word = "", word.replace(" too", " a little too")
                worst = min(worst, (2 * chance, kind, f"{word} over its cells together: {text}."))
        if worst[2]:
            return Finding(method, *worst[1:])
        low, high = (f"{x:.3f}" for x in (value[rows].min(), value[rows].max()))
        seen = low if low == high else f"{low} to {high}, {value[rows].mean():.3f} on average"
        least = f"{'at least ' * bool(np.ptp(n[rows]))}{n[rows].min():,.0f}"
        each = " each" * bool(rows.sum() > 1)
        return Finding(method, "", f"shows no clear miss: {seen}, from {least} replications{each}.")

    def _in_common(self, missed: np.ndarray, among: np.ndarray) -> str:
        """Return a phrase such as ", all with n ≤ 20" for what sets `missed` apart, or ""."""
        shared = []
        for dim in self._factors if len(missed) > _MOST_PLACES else ():
            codes, values = self._tidy.codes[dim], self._tidy.frame[dim].to_numpy()
            name, first = self._names.factor(dim), self._label(dim, missed[0])
            if len(set(codes[missed])) == 1 < len(set(codes[among])):
                shared.append(self._names.setting(dim, first))
            elif values.dtype.kind in "iuf":
                low, high = values[missed].min(), values[missed].max()
                shared += [f"{name} ≥ {low:.4g}"] * bool(np.mean(values[among] < low) > _FEW)
                shared += [f"{name} ≤ {high:.4g}"] * bool(np.mean(values[among] > high) > _FEW)
        return f", all with {' and '.join(shared)}" if shared else ""

    def _list(self, measure: str, rows: np.ndarray) -> str:
        """Write a measure's values in the first of these rows, each with its cell."""
        parts, short = [], self._tidy.is_short(measure)
        for row in rows[:_MOST_PLACES]:
            value, where = self._tidy.values(measure)[row], self._place(row)
            count = f" of {self._tidy.counts(measure)[row]:,.0f}" * bool(short[row])
            parts.append(f"{value:.3f}{count}" + f" at {where}" * bool(where))
        return "the worst are " * (len(rows) > _MOST_PLACES) + "; ".join(parts)

    def _named(self, rows: list[int]) -> str:
        """Name the methods of these rows."""
        names = [self._methods[code][0] for code in self._tidy.codes["method"][rows]]
        return "all methods" if len(names) == len(self._methods) > 2 else ", ".join(names)

    def _place(self, row: int, but: str = "") -> str:
        """Name the cell of a row, without the dimension `but`."""
        dims = [dim for dim in self._places if dim != but]
        return ", ".join(self._names.setting(dim, self._label(dim, row)) for dim in dims)

    def _label(self, dim: str, row: int) -> str:
        return self._tidy.levels[dim][self._tidy.codes[dim][row]]
