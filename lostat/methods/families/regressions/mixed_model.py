"""Linear mixed models: correlated random effects and variance components, by REML or ML."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.base import Regression
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.regressions.mixed_blocks import Blocks, Group
from lostat.methods.families.regressions.mixed_coordinates import Chart, Correlation, cholesky
from lostat.methods.families.regressions.mixed_likelihood import MixedLikelihood, Responses
from lostat.methods.families.squares import depends_on
from lostat.methods.likelihood.base import Coordinate, Target, linear_weights

# A fit whose log likelihood is this far short of the maximum may be off by a seventh of its error.
_SHORT = 0.01


def intraclass_correlation(thetas: FloatArray) -> FloatArray:
    """Return the group variance over the sum of it and the residual variance."""
    with np.errstate(invalid="ignore"):
        return thetas[..., -2] / (thetas[..., -2] + thetas[..., -1])


class Mixed(Regression):
    """A linear mixed model as a family.

    θ is the coefficients, the effects' covariances row by row, the components, and ``scale``.
    """

    def __init__(
        self,
        matrix: FloatArray,
        names: Sequence[str],
        start: FloatArray,
        *,
        groups: Sequence[Group],
        variance_names: Sequence[str],
        restricted: bool,
    ) -> None:
        super().__init__(Predictors(matrix, names), (*variance_names, "scale"), start)
        self.restricted, self._size, self._groups = restricted, len(names), len(groups)
        first, second = np.tril_indices(groups[0].effects.shape[1])
        own = self._size + np.flatnonzero(first == second)
        self._correlations = [
            Correlation(self._size + int(k), (int(own[second[k]]), int(own[first[k]])))
            for k in np.flatnonzero(first != second)
        ]
        self.bounds[0, [each.index for each in self._correlations]] = -np.inf
        if self._correlations:
            self.constraint = self._is_covariance
        self._chart = chart = _chart_of(groups)
        scaled = [
            Group(rows, effects @ chart.whitening, tuple(map(np.multiply, parts, chart.units**0.5)))
            for rows, effects, parts in groups
        ]
        self._blocks = Blocks(self.predictors.basis, scaled)
        self._is_identified = _check_variation(self._blocks.overlaps())
        parts = [[g.effects for g in groups], *zip(*(g.components for g in groups), strict=True)]
        order = np.argsort(np.concatenate([group.rows for group in groups]))
        self._designs = [sparse.csr_array(sparse.block_diag(part))[order] for part in parts]
        squares = self._designs[-1].power(2).sum(axis=1)
        self._has_icc = len(variance_names) == 1 and (squares == 1).all()

    def with_reml(self, restricted: bool) -> Self:
        """Return the same model, fitted by REML or by ML."""
        twin = copy.copy(self)
        twin.restricted = restricted
        return twin

    def named_targets(self) -> dict[str, Target]:
        derived: dict[str, Target] = {
            self.names[each.index].removesuffix("Cov") + "Corr": each for each in self._correlations
        }
        if self._has_icc:
            derived = {"Group Var": Coordinate(self._size), "icc": intraclass_correlation}
        return derived | super().named_targets()

    def limits(self, target: Target) -> tuple[float, float] | None:
        if isinstance(target, Correlation):
            return -1.0, 1.0
        return (0.0, 1.0) if target is intraclass_correlation else super().limits(target)

    def likelihood(self, stack: FloatArray, target: Target | None = None) -> MixedLikelihood:
        """Return the likelihood of a stack, by ML if the target depends on the coefficients.

        REML likelihoods at different coefficients cannot be compared.
        """
        needs, chart = depends_on(target, self.start, slice(self._size)), self._chart
        if isinstance(target, Coordinate) and not needs:
            is_correlation = isinstance(target, Correlation)
            chart = replace(chart, place=target.index - self._size, is_correlation=is_correlation)
        responses = self._responses(stack, self.restricted and not needs)
        weights = linear_weights(target, len(self.names))
        is_contrast = weights is not None and not weights[self._size :].any()
        return MixedLikelihood(responses, chart, needs, is_contrast or chart.place is not None)

    def log_likelihood(self, stack: FloatArray, thetas: FloatArray) -> FloatArray:
        """Return each data set's log likelihood: the restricted one for REML, as `llf` is."""
        responses = self._responses(stack, self.restricted)
        likelihood = MixedLikelihood(responses, self._chart, True, False)
        rows = np.arange(len(thetas))
        with np.errstate(all="ignore"):
            return likelihood.values(likelihood.points(np.asarray(thetas, float), rows), rows)

    def fit(self, stack: FloatArray, start: FloatArray | None = None) -> FloatArray:
        return self.likelihood(stack).fitted

    def simulate(
        self, theta: FloatArray, data: FloatArray, rng: np.random.Generator, size: int
    ) -> FloatArray:
        factor = cholesky(self._chart.matrices(theta[None, self._size :]))[0]
        deviations = np.sqrt(theta[len(theta) - len(self._designs) : -1])
        widths = np.cumsum([design.shape[1] for design in self._designs])
        own, *others = np.split(rng.standard_normal((size, widths[-1])), widths[:-1], axis=1)
        own = (own.reshape(size, self._groups, len(factor)) @ factor.T).reshape(own.shape)
        effects = [own, *map(np.multiply, deviations, others)]
        shared = sum(each @ design.T for each, design in zip(effects, self._designs, strict=True))
        errors = np.sqrt(theta[-1]) * rng.standard_normal((size, len(self.predictors.matrix)))
        return np.asarray(self.linear_predictor(theta) + shared + errors)

    def fit_notes(self, data: FloatArray, theta: FloatArray) -> Sequence[str]:
        notes = [*super().fit_notes(data, theta)]
        if not self._is_identified:
            notes.append(
                "the design cannot tell all the random effects' variances and covariances apart, "
                "so some of their estimates are arbitrary; the coefficients are not affected"
            )
        if np.array_equal(data, self.observed):
            both = np.array([theta, self.start])
            ours, theirs = self.log_likelihood(np.array([data, data]), both)
            if ours > theirs + _SHORT:
                notes.append(
                    f"statsmodels stopped {ours - theirs:.2g} short of the greatest log "
                    "likelihood, as it often does near a singular fit; the estimate here is the "
                    "maximum's"
                )
        return notes

    def _responses(self, stack: FloatArray, restricted: bool) -> Responses:
        return Responses(self.predictors, self._blocks, np.asarray(stack, float), restricted)

    def _is_covariance(self, theta: FloatArray) -> bool:
        """Tell whether the effects' covariance matrix at θ is positive semidefinite."""
        matrix = self._chart.matrices(np.asarray(theta)[None, self._size :])[0]
        inverse = np.linalg.inv(self._chart.whitening)
        least, *_, greatest = np.linalg.eigvalsh(inverse @ matrix @ inverse.T)
        return bool(least >= -1e-9 * greatest)


def read_mixed(fit: Any, matrix: FloatArray, names: Sequence[str]) -> Mixed:
    """Build the model of a `MixedLM` fit."""
    model, size = fit.model, fit.model.k_re
    effects = np.asarray(model.exog_re, float) if size else np.empty((len(matrix), 0))
    groups = [
        Group(
            np.array(rows := model.row_indices[label]),
            effects[rows],
            tuple(sparse.coo_array(each[k], dtype=float).toarray() for each in model.exog_vc.mats),
        )
        for k, label in enumerate(model.group_labels)
    ]
    first, second = np.tril_indices(size)
    labels = [str(name) for name in model.data.param_names[len(names) :][: len(first)]]
    labels += [f"{name} Var" for name in model.exog_vc.names]
    variances = np.append(
        np.reshape(np.asarray(fit.cov_re), (size, size))[first, second], fit.vcomp
    )
    kept = np.append(first == second, np.ones(model.k_vc, bool))
    if _is_uncorrelated(fit, variances[~kept]):
        groups = [Group(g.rows, g.effects[:, :0], (*np.hsplit(g.effects, size), *g.components))
                  for g in groups]  # fmt: skip
        labels, variances = [labels[k] for k in np.flatnonzero(kept)], variances[kept]
    start = np.concatenate([fit.fe_params, variances, [fit.scale]])
    return Mixed(
        matrix, names, start, groups=groups, variance_names=labels, restricted=bool(fit.reml)
    )


def _is_uncorrelated(fit: Any, covariances: FloatArray) -> bool:
    """Tell whether `free` held the covariances at zero. Any other restriction is refused."""
    free = fit.freepat
    if fit.model.cov_pen is None and fit.model.fe_pen is None:
        if free is None:
            return False
        if np.all(free.fe_params) and np.all(free.vcomp) and np.diag(free.cov_re).all():
            if np.all(free.cov_re):
                return False
            if not np.tril(free.cov_re, -1).any() and not covariances.any():
                return True
    raise ValueError(
        "from_statsmodels cannot repeat a penalized or held fit, unless it only holds all the "
        "random effects uncorrelated. Write it with lostat.Model.from_likelihood"
    )


def _chart_of(groups: Sequence[Group]) -> Chart:
    """Return coordinates scaled to the groups' effects. Collinear effects are refused."""
    effects = np.concatenate([group.effects for group in groups])
    # Reversed, so that the inverse of the triangle is a lower one.
    triangle = np.flip(np.linalg.qr(effects[:, ::-1], "r")) / np.sqrt(len(groups))
    lengths = np.linalg.norm(effects, axis=0) / np.sqrt(len(groups))
    levels = [
        np.concatenate([np.sum(columns**2, axis=0) for columns in component])
        for component in zip(*(group.components for group in groups), strict=True)
    ]
    if (np.abs(np.diag(triangle)) <= 1e-11 * lengths).any() or not all(map(np.any, levels)):
        raise ValueError(
            "a random effect is zero, or a combination of the others. Drop it and fit again"
        )
    whitening = np.tril(np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]))
    return Chart(whitening, np.array([1 / each[each > 0].mean() for each in levels]))


def _check_variation(overlaps: FloatArray) -> bool:
    """Refuse a design that hides a variance, and tell whether it separates all the parameters."""
    lengths = np.sqrt(np.maximum(np.diag(overlaps), 0.0))
    if (lengths[:-1] < 1e-5).all():
        raise ValueError("the fixed effects leave no variation between groups to estimate")
    lengths = np.where(lengths < 1e-5, np.inf, lengths)
    shares = overlaps / np.outer(lengths, lengths)
    rank = np.linalg.matrix_rank(shares, tol=1e-9)
    if rank == np.linalg.matrix_rank(shares[:-1, :-1], tol=1e-9):
        raise ValueError("the groups are too small to show any variation within them")
    return bool(rank == len(shares))
