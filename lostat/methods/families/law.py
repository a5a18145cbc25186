"""Independent observations, whose SciPy distribution is any function of θ."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from lostat.core.arguments import FloatArray, finite_array
from lostat.methods.families.base import Family, read_start, start_box
from lostat.methods.families.distributions import hooks, samples
from lostat.methods.families.distributions.laws import has_quick_quantiles
from lostat.methods.families.draws import count_quantiles, open_uniforms
from lostat.methods.likelihood.base import Likelihood, Target, in_blocks
from lostat.methods.likelihood.broadcasting import Layout, Stacked
from lostat.methods.numerics.differences import Rows


class Law(Family):
    """Independent observations from the SciPy distribution that a user's function gives.

    `arguments` gives the shapes, the loc and the scale, with a row for each θ.
    """

    def __init__(self, law: Callable[[Any], Any], start: Any, bounds: Any) -> None:
        if not callable(law) or isinstance(law, stats.rv_continuous | stats.rv_discrete):
            raise TypeError(
                "law must be a function of theta that returns a frozen SciPy distribution, such "
                f"as lambda t: stats.poisson(t['rate']); got {law!r}"
            )
        self.names, self.start, self.bounds = read_start(start, bounds)
        self._law = law
        with np.errstate(all="ignore"):
            frozen = law(self.present(self.start.copy(), "one"))
        if not isinstance(getattr(frozen, "dist", None), stats.rv_continuous | stats.rv_discrete):
            raise TypeError(
                "law must return a frozen SciPy distribution of one variable, such as "
                f"stats.norm(mean, sd); got {type(frozen).__name__}. For any other, use "
                "Model.from_likelihood"
            )
        self.distribution = hooks.shared(frozen.dist)
        self.discrete = isinstance(self.distribution, stats.rv_discrete)
        self._shape = np.broadcast_shapes(*map(np.shape, hooks.arguments(frozen)))
        self.arguments = Stacked(self._call, self.start, self.bounds)
        self.is_quick = self.arguments.is_quick
        self.draws_by_inversion = has_quick_quantiles(self.distribution)
        self._counts = self._unknown_counts()

    def _unknown_counts(self) -> list[int]:
        """Return the shapes that must be whole numbers, and that vary with θ between them."""
        moves = 0.0123 * np.diag(np.where(self.start == 0, 1, self.start))
        near = np.clip(self.start + np.vstack([moves, -moves]), *self.bounds)
        with hooks.quietly():
            shapes = self.arguments_at(near)[:-2]
            if hooks.are_valid(self.distribution, shapes).all():
                return []
        pairs = enumerate(zip(shapes, hooks.shape_domains(self.distribution), strict=True))
        return [j for j, (x, (*_, is_whole)) in pairs if is_whole and (x != x[0]).any()]

    def rounded(self, shapes: list[FloatArray]) -> list[FloatArray]:
        """Round any unknown count, such as a population's size.

        Its law exists only at whole numbers. The formula for the likelihood holds between them too.
        """
        return [np.rint(x) if j in self._counts else x for j, x in enumerate(shapes)]

    def coerce_data(self, data: Any) -> np.ndarray:
        if isinstance(data, stats.CensoredData):
            if self._shape:
                raise TypeError(
                    "CensoredData loses the order of the rows. Pass the tuple (times, is_censored)"
                )
            sample = samples.read_sample(data)
        elif isinstance(data, tuple) and len(data) == 2 and all(np.ndim(x) == 1 for x in data):
            sample = samples.read_censored(*data)
        elif getattr(data, "dtype", None) == samples.CENSORED:
            sample = data
        else:
            sample = finite_array("data", data, ndim=range(33))
        if self._shape and np.squeeze(sample).shape != np.empty(self._shape).squeeze().shape:
            raise ValueError(
                f"the law has parameters for observations of shape {self._shape}, and the data "
                f"have shape {sample.shape}"
            )
        values = samples.split(sample.ravel())[0]
        if self.discrete and (values % 1).any():
            raise ValueError(
                f"{self.distribution.name} gives whole numbers, and the data hold "
                f"{values[np.argmax(values % 1 > 0)]:g}"
            )
        return sample.ravel()

    def likelihood(self, stack: np.ndarray, target: Target | None = None) -> "LawLikelihood":
        return LawLikelihood(self, stack)

    def simulate(
        self, theta: FloatArray, data: Any, rng: np.random.Generator, size: int
    ) -> np.ndarray:
        sample, law = np.zeros(self._shape) if data is None else data, self.distribution
        shape = size, np.size(sample)
        with hooks.quietly():
            *shapes, loc, scale = (x[0] for x in self.arguments_at(np.array([theta], float)))
            shapes = self.rounded(shapes)
            if not (hooks.are_valid(law, shapes) & (scale > 0) & np.isfinite(loc + scale)).all():
                shown = dict(zip(self.names, np.asarray(theta).tolist(), strict=True))
                raise ValueError(f"{law.name} has no law at {shown}; should there be bounds?")
            if not self.draws_by_inversion and hooks.defines(law, "rvs"):
                values = law.rvs(*hooks.whole(law, shapes), size=shape, random_state=rng)
            elif self.discrete:
                values = count_quantiles(law, shapes, open_uniforms(rng, shape))
            elif self.draws_by_inversion:
                values = hooks.broadcast(law, "ppf", open_uniforms(rng, shape), shapes)
            else:
                values = hooks.invert(law, open_uniforms(rng, shape), *shapes)
        drawn = np.asarray(loc + scale * values, float)
        if getattr(sample, "dtype", None) != samples.CENSORED:
            return drawn
        return samples.censor_like(sample, drawn, rng, discrete=self.discrete)

    def arguments_at(self, thetas: FloatArray) -> list[FloatArray]:
        """Return the distribution's shapes, loc and scale, with a row for each θ."""
        with hooks.quick_freezing():
            return self.arguments(thetas, np.zeros(len(thetas), np.intp))

    def _call(self, thetas: FloatArray, rows: Any, layout: Layout) -> list[Any]:
        """Call the user's law at θ, and return its arguments. Its kind must not change."""
        with hooks.quick_freezing():
            frozen = self._law(self.present(thetas, layout))
        if type(frozen.dist) is not type(self.distribution):
            raise TypeError(
                f"law returns {self.distribution.name} at the start and {frozen.dist.name} "
                "elsewhere. For a law that changes, use Model.from_likelihood"
            )
        found = hooks.arguments(frozen)
        if layout == "one" and len(self._shape) > 1:
            return [np.broadcast_to(x, self._shape) for x in found]
        return found


class LawLikelihood(Likelihood):
    """The likelihood of a `Law`, for a stack of samples that may be censored."""

    is_plain = is_users = True

    def __init__(self, law: Law, stack: np.ndarray) -> None:
        self._law, self.box = law, start_box(law)
        self._values, self._censored = samples.split(np.asarray(stack))

    def values(self, points: FloatArray, rows: Rows) -> FloatArray:
        return in_blocks(self._of_block, points, rows, self._values.shape[1])

    def _of_block(self, thetas: FloatArray, rows: Rows) -> FloatArray:
        """Return the log likelihood of these samples, each at its θ."""
        law, discrete = self._law.distribution, self._law.discrete
        *shapes, loc, scale = self._law.arguments_at(thetas)
        # An argument that no θ changes is worked on once.
        *shapes, loc, scale = (x[:1] if x.strides[0] == 0 else x for x in (*shapes, loc, scale))
        z = self._values[rows]
        if loc.shape != (1, 1) or scale.shape != (1, 1) or loc[0, 0] or scale[0, 0] != 1:
            z = (z - loc) / scale
        terms = hooks.broadcast(law, "logpmf" if discrete else "logpdf", z, shapes)
        terms = terms if discrete else terms - np.log(scale)
        low, high = hooks.support(law, shapes)
        if np.any(np.isfinite(low)) or np.any(np.isfinite(high)):
            terms = np.where((z < low) | (z > high), -np.inf, terms)
        if self._censored is not None:
            columns = np.flatnonzero(self._censored[rows].any(axis=0))
            some = [
                x if np.shape(x)[-1:] in ((), (1,)) else x[:, columns] for x in (*shapes, low, high)
            ]
            survivals = hooks.log_survivals(law, z[:, columns], some[:-2], *some[-2:])
            terms[:, columns] = np.where(
                self._censored[rows][:, columns], survivals, terms[:, columns]
            )
        valid = hooks.are_valid(law, self._law.rounded(shapes)) & (scale > 0)
        return np.where(np.atleast_2d(valid).all(axis=1), terms.sum(axis=1), np.nan)
