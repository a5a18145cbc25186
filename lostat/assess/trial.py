"""The study behind an audit: a search for each method's worst point, then a fresh look at it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from lostat.assess.rounds import Job, Rounds
from lostat.core.arguments import FloatArray
from lostat.core.errors import UsageError
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.model import Model
from lostat.study.definition.study import Study

RATES = ("coverage", "rejection_rate")
_LEAST_RUN = 50
# After each run the worst third of the points go on, to these multiples of the first run.
_LONGER_RUNS = (3, 6)
# A method that holds its level exactly is flagged at most this often, at each of two points.
_FALSE_ALARM = 0.005

# An audit can tell if it would flag a method with twice the nominal error rate this often.
_POWER = 0.8

# The points at which to run each method.
Wanted = Mapping[str, set[int]]


def can_tell(count: int, alpha: float) -> bool:
    """Tell whether `count` replications have the power to detect twice the nominal error rate."""
    from scipy.stats import binom

    allowed = binom.isf(_FALSE_ALARM, count, alpha)
    return bool(binom.sf(allowed, count, min(2 * alpha, (1 + alpha) / 2)) >= _POWER)


def replications_needed(alpha: float) -> int:
    """Return a round number of replications for which `can_tell` is true."""
    count = 50
    while not can_tell(count, alpha):
        count += 50 * 10 ** max(0, len(str(count)) - 3)
    return count


def _one_data_set(model: Model, theta: FloatArray, data: Any, rng: np.random.Generator) -> Any:
    """Simulate one data set at theta."""
    return next(next(Engine(model, data).stacks(theta.copy(), 1, rng)).members())


class Trial:
    """The audit's study, run at the points and to the length that each round asks for."""

    def __init__(
        self,
        rounds: Rounds,
        engine: Engine,
        points: FloatArray,
        methods: Mapping[str, Callable[..., Any]],
        level: float,
        seed: int,
    ) -> None:
        names = Study("audit", generate=lambda: None, truth=0, methods=methods).definition().methods
        self._rounds, self._methods, self._alpha = rounds, list(names), 1 - level
        self._labels = [_label(index, point) for index, point in enumerate(points)]
        model, data = engine.model, engine.data
        targets = None if model.target is None else engine.targets(points.copy())
        self._study: dict[str, Any] = {
            # Declaring the stage gives each stage its own random numbers.
            "generate": lambda rng, point, stage: _one_data_set(model, points[point], data, rng),
            "truth": None if targets is None else lambda point: targets[point],
            "methods": methods,
            "confidence_level": level,
            "seed": seed,
        }

    def search(self, count: int) -> dict[str, dict[str, int]]:
        """Return the worst point for each method and rate.

        Each round runs fewer points, the worst so far, for longer.
        """
        brief, everywhere = max(count // 10, min(count, _LEAST_RUN)), range(len(self._labels))
        found = self._run("search", {name: set(everywhere) for name in self._methods}, brief)
        left = {
            (name, rate): _worst_first(found, name, rate, everywhere)
            for name in self._methods
            for rate in _rates_of(found, name, everywhere)
        }
        for multiple in _LONGER_RUNS:
            left = {key: among[: math.ceil(len(among) / 3)] for key, among in left.items()}
            wanted: dict[str, set[int]] = {name: set() for name in self._methods}
            for (name, _), among in left.items():
                wanted[name].update(among)
            found = self._run("search", wanted, min(multiple * brief, count))
            left = {key: _worst_first(found, *key, among) for key, among in left.items()}
        return {
            name: {rate: left[name, rate][0] for rate in RATES if (name, rate) in left}
            for name in self._methods
        }

    def confirm(self, worst: dict[str, dict[str, int]], count: int) -> xr.Dataset:
        """Measure each method at the estimate and at its worst points, on fresh data."""
        found = self._run("confirm", {name: {0, *x.values()} for name, x in worst.items()}, count)
        rows = []
        for name, places in worst.items():
            row: dict[str, Any] = {}
            judged, place = next(iter(places.items()))
            for prefix in ("", "worst_"):
                for measure in (*RATES, "mean_length"):
                    rate = "coverage" if measure == "mean_length" else measure
                    at = found[name, places.get(rate, 0) if prefix else 0]
                    for key in (measure, f"{measure}_mcse"):
                        row[prefix + key] = at[key] if rate in places else np.nan
                row[f"{prefix}n_failed"] = found[name, place if prefix else 0]["n_failed"]
            row["worst_point"] = self._labels[place]
            row["holds_level"] = all(self._holds(found[name, i], judged, count) for i in (0, place))
            row["enough_replications"] = can_tell(count, self._alpha)
            rows.append(row)
        return xr.Dataset(
            {key: ("method", [row[key] for row in rows]) for key in rows[0]},
            {"method": self._methods},
            {"confidence_level": self._study["confidence_level"], "replications": count},
        )

    def _holds(self, at: dict[str, Any], rate: str, count: int) -> bool:
        """Tell whether a one-sided binomial test at 0.5% fails to reject the nominal error rate."""
        from scipy.stats import binom

        if rate == "coverage":
            wrong = (1 - at[rate]) * count
        elif count := count - at["n_failed"]:
            wrong = at[rate] * count
        else:
            return False
        return bool(binom.sf(round(wrong) - 1, count, self._alpha) > _FALSE_ALARM)

    def _run(self, stage: str, wanted: Wanted, count: int) -> dict[tuple[str, int], dict[str, Any]]:
        """Run a round, and return the measures of each method at each point that it wanted."""
        study = Study(
            "audit",
            factors={"point": {x: i for i, x in enumerate(self._labels)}, "stage": [stage]},
            **self._study,
        )
        jobs = {
            (name, i): Job(
                {"point": self._labels[i], "stage": stage}, name, range(count), self._alpha
            )
            for name in self._methods
            for i in sorted(wanted[name])
        }
        self._rounds.run(study.definition(), jobs.values(), stage)
        found = {}
        for place, job in jobs.items():
            at: dict[str, Any] = {}
            for key in (*RATES, "mean_length"):
                at[key], at[f"{key}_mcse"], _, at["n_failed"] = self._rounds.read(job, key)
                at[f"has_{key}"] = not math.isnan(at[key])
            # Leaving failures out would flatter a method that fails on the hard samples.
            share = at["coverage"] * (1 - at["n_failed"] / count) if at["has_coverage"] else 0.0
            at["coverage"], at["coverage_mcse"] = share, math.sqrt(share * (1 - share) / count)
            found[place] = at
        return found


def _rates_of(found: Mapping[Any, Any], method: str, points: Any) -> list[str]:
    """Return which of coverage and rejection rate a method has. Raise if it has neither."""
    rates = [rate for rate in RATES if any(found[method, i][f"has_{rate}"] for i in points)]
    if not rates:
        raise UsageError(
            f"the method {method!r} gives no p-value, and no interval for a model's target, "
            "so there is no level to audit"
        )
    return rates


def _worst_first(found: Mapping[Any, Any], method: str, rate: str, points: Any) -> list[int]:
    """Sort points by a method's rate, from the worst."""
    sign = 1 if rate == "coverage" else -1
    return sorted(points, key=lambda point: sign * np.nan_to_num(found[method, point][rate]))


def _label(index: int, point: FloatArray) -> str:
    """Return a point's label: its number, and its first values."""
    values = " ".join(f"{value:.4g}" for value in point[:6]) + " …" * (len(point) > 6)
    return f"{index or 'estimate'}: {values}"
