"""The likelihood ratio of two families, for the data and for resamples from the smaller one."""

from dataclasses import replace
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.progress import call_progress
from lostat.methods.families.base import Family
from lostat.methods.inversion.root_sampling import chunks
from lostat.methods.likelihood import fits
from lostat.methods.likelihood.logs import alike
from lostat.methods.likelihood.maxima import Maxima, first_row
from lostat.methods.parametric import screening
from lostat.methods.parametric.parallel import Workers, side_by_side
from lostat.methods.parametric.stacks import Stack

# A likelihood ratio statistic this far below zero means that the larger model missed its maximum.
_SHORT = 0.02
# Where the larger model may have several peaks, so many resamples are fitted as the data are.
_PILOTS = 6


class _Fitter:
    """Fits stacks of resamples, with starts from the multistart fits of a few `examples`."""

    def __init__(self, family: Family, examples: list[Maxima]) -> None:
        first, self.family = examples[0], family
        self._columns, self._box = first.likelihood.columns, first.likelihood.box
        point = fits.off_open_bounds(first.likelihood, first.best, first_row(1))[0]
        spares = [x.likelihood.thetas(x.spares, first_row(len(x.spares))) for x in examples]
        self.starts = replace(
            fits.starts_at(first.likelihood, point, first.ends.frames[0]),
            spares=np.vstack([*(x[:3] for x in spares), family.start]),
            has_rivals=any(x.is_irregular for x in examples),
        )

    def heights(self, stack: Stack, starts: fits.Starts | None = None) -> FloatArray:
        """Return the greatest log likelihood of each data set, or NaN if it was not found."""
        data_sets, rows = _in_family_form(self.family, stack), np.arange(stack.size)
        likelihood = alike(self.family.likelihood(data_sets), self._columns, self._box)
        found = fits.fit(likelihood, stack.size, starts or self.starts)
        thetas = likelihood.thetas(fits.off_open_bounds(likelihood, found, rows), rows)
        return np.where(found.settled, self.family.log_likelihood(data_sets, thetas), np.nan)


class _NoParameters:
    """Stands for the fitter of a model with nothing to fit, as Cox's is with no predictors."""

    def __init__(self, family: Family) -> None:
        self.family = family

    def heights(self, stack: Stack) -> FloatArray:
        """Return the log likelihood of each data set."""
        return self.family.log_likelihood(
            _in_family_form(self.family, stack), np.empty((stack.size, 0))
        )


class RatioSampler:
    """Simulates the likelihood ratio statistic under the null. `observed` is that of the data."""

    tie = 1e-4

    def __init__(self, smaller: Family, larger: Family, data: Any, seed: int) -> None:
        self._seed, self._data = seed, smaller.coerce_data(data)
        if smaller.is_written:
            screening.check_missing(self._data)
        own = larger.coerce_data(data)
        self._smaller: _Fitter | _NoParameters = _NoParameters(smaller)
        self._theta, self._notes = np.empty(0), []
        if smaller.names:
            null = smaller.maxima(self._data)
            self._theta, self._smaller = null.usable_theta, _Fitter(smaller, [null])
            self._notes = [f"in the smaller model, {text}" for text in smaller.notes_on(null)]
        full = larger.maxima(own)
        examples = self._pilots(larger, full)
        self._larger = _Fitter(larger, [*examples, full])
        # The data get every start that a resample does, so that neither is fitted better.
        thorough = replace(self._larger.starts, has_rivals=True)
        again = self._larger.heights(Stack.of_one(own, larger.vectorized), thorough)[0]
        highest = np.fmax(_height(larger, own, full.usable_theta), again)
        gain = highest - _height(smaller, self._data, self._theta)
        if not 2 * gain > -_SHORT:
            raise _not_nested(f"the larger one's log likelihood is lower by {-gain:.3g}")
        self.observed = 2 * float(gain) if 2 * gain > self.tie else 0.0
        # The smaller model's misfit may be what is tested. The larger's makes both of them wrong.
        misfit = larger.misfit(own, full.usable_theta)
        self._notes += [f"in the larger model, {text}" for text in misfit]

    def __call__(self, first: int, size: int) -> FloatArray:
        """Return the statistic of `size` resamples from `first` on; NaN where a fit failed."""
        with np.errstate(all="ignore"):
            stack = self._draw([self._seed, first], size)
            null, full = self._smaller.heights(stack), self._larger.heights(stack)
            is_short = ~(full > null - _SHORT / 2) & ~np.isnan(null)
            if is_short.any() and not self._larger.starts.has_rivals:
                members = [x for x, short in zip(stack.members(), is_short, strict=True) if short]
                thorough = replace(self._larger.starts, has_rivals=True)
                again = self._larger.heights(Stack(members, len(members), False), thorough)
                full[is_short] = np.fmax(full[is_short], again)
            return 2 * (full - null)

    def simulate(self, count: int, workers: Workers) -> FloatArray:
        """Return the ratios of so many resamples, or refuse models that prove not to be nested."""
        tasks, found = chunks(self._smaller.family, self._data, 0, count), []
        with (
            side_by_side(self, workers, threads=False) as mapped,
            call_progress("data sets") as show,
        ):
            for ratios in mapped(tasks):
                found.append(ratios)
                show(sum(map(len, found)), count)
        ratios = np.concatenate(found)
        if (share := np.mean(ratios < -_SHORT)) > 0.1:
            raise _not_nested(f"the larger fits worse in {share:.0%} of the smaller's resamples")
        return np.maximum(ratios, 0.0)

    def notes(self, ratios: FloatArray) -> list[str]:
        notes = [*self._notes]
        if not ratios.any() and not self.observed:
            notes.append("the larger model never fits better, so the two may be the same model")
        return notes

    def _draw(self, seed: list[int], size: int) -> Stack:
        """Simulate a stack of data sets at the smaller model's fit."""
        family = self._smaller.family
        drawn = family.simulate(self._theta.copy(), self._data, np.random.default_rng(seed), size)
        return Stack(drawn, size, family.vectorized)

    def _pilots(self, larger: Family, full: Maxima) -> list[Maxima]:
        """Fit the larger model to a few resamples, whose peaks may be far from the data's."""
        found: list[Maxima] = []
        is_written = not larger.has_own_fit  # and so its shape is not known
        for member in self._draw([self._seed, 1, 1], _PILOTS).members():
            try:
                found.append(larger.maxima(member))
            except (RuntimeError, ValueError):  # failures are counted in the resamples
                continue
            if not (is_written or any(x.is_irregular for x in (*found, full))):
                break
        return found


def _height(family: Family, data: Any, theta: FloatArray) -> float:
    """Return one data set's log likelihood at θ, with all its constants."""
    return float(family.log_likelihood(family.stack_of(data), theta[None])[0])


def _in_family_form(family: Family, stack: Stack) -> Any:
    """Return data sets in the form that a family takes: stacked, or in a list."""
    if family.vectorized == stack.vectorized:
        return stack.data
    members = list(stack.members())
    if not family.vectorized:
        return members
    if isinstance(first := members[0], dict):
        return {key: np.array([x[key] for x in members]) for key in first}
    if isinstance(first, tuple):
        return (*first[:-1], np.array([x[-1] for x in members]))
    return np.array(members)


def _not_nested(evidence: str) -> ValueError:
    """Return the error for models that seem not to be nested."""
    return ValueError(
        f"the models do not seem to be nested: {evidence}. The larger must hold the smaller, have "
        "a start from which its maximum is found, and keep the same constants in its likelihood"
    )
