"""A mixed model's data, reduced to what its likelihood needs, and their weighted cross products.

The responses' covariance is block diagonal, with a block for each group. Outside the span of a
group's random effects its errors are independent, so only that span is kept. Groups whose effects
have the same cross products share one factorization, and are pooled into a few.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lostat.core.arguments import FloatArray
from lostat.core.kernels import kernel
from lostat.methods.numerics.differences import Rows

# A singular value under this share of the greatest is rounding.
_RANK = 1e-7


class Group(NamedTuple):
    """A group's rows, its correlated effects' columns, and each variance component's columns."""

    rows: Rows
    effects: FloatArray
    components: tuple[FloatArray, ...]


class Reduced(NamedTuple):
    """For each response: its coordinates in the blocks, and [X, y]′[X, y] outside them."""

    between: FloatArray
    within: FloatArray


@dataclass(frozen=True)
class _Kind:
    """Groups that share a covariance matrix. `pooling` mixes them into those that X varies over."""

    count: int
    loadings: FloatArray
    components: FloatArray
    predictors: FloatArray
    pooling: FloatArray | None

    def pooled(self, responses: FloatArray) -> FloatArray:
        """Return fewer groups with the same sums of products, from (responses, groups, rank)."""
        if self.pooling is None:
            return responses
        kept = self.pooling.T @ responses
        return np.concatenate([kept, np.linalg.qr(responses - self.pooling @ kept, "r")], axis=1)


class Blocks:
    """The design of a mixed model, whose fixed effects have the columns of `basis`."""

    def __init__(self, basis: FloatArray, groups: Sequence[Group]) -> None:
        alike: dict[tuple[bytes, ...], list[Group]] = {}
        for group in groups:
            columns = np.hstack([group.effects, *group.components])
            widths = np.array([part.shape[1] for part in group.components])
            key = widths.tobytes(), (np.round(columns.T @ columns, 12) + 0.0).tobytes()
            alike.setdefault(key, []).append(group)
        self._kinds, spans, order = [], [], []
        for members in alike.values():
            kind, bases = _kind_of(members, basis)
            self._kinds.append(kind)
            spans += bases
            order += [group.rows for group in members]
        self._basis = basis
        self._spans = sparse.csr_array(sparse.block_diag(spans))[np.argsort(np.concatenate(order))]
        self._outside = basis - self._spans @ (self._spans.T @ basis)
        kinds, size = self._kinds, basis.shape[1]
        self._design = (
            np.array([(*kind.predictors.shape[:2], kind.count) for kind in kinds]),
            np.concatenate([kind.loadings for kind in kinds]),
            np.concatenate([kind.components for kind in kinds]),
            np.concatenate([kind.predictors.reshape(-1, size) for kind in kinds]),
        )

    def reduce(self, responses: FloatArray) -> Reduced:
        """Reduce a stack of responses to the statistics that the likelihood needs."""
        inside = responses @ self._spans
        outside, size = responses - inside @ self._spans.T, self._basis.shape[1]
        within = np.empty((len(responses), size + 1, size + 1))
        within[:, :-1, :-1] = self._outside.T @ self._outside
        within[:, -1, :-1] = within[:, :-1, -1] = outside @ self._outside
        within[:, -1, -1] = np.einsum("ij,ij->i", outside, outside)
        shapes = [(len(responses), kind.count, len(kind.loadings)) for kind in self._kinds]
        parts = np.split(inside, np.cumsum([count * rank for _, count, rank in shapes])[:-1], 1)
        between = [
            kind.pooled(part.reshape(shape)).reshape(len(responses), -1)
            for kind, part, shape in zip(self._kinds, parts, shapes, strict=True)
        ]
        return Reduced(np.ascontiguousarray(np.hstack(between)), within)

    def products(
        self, data: Reduced, rows: Rows, factors: FloatArray, variances: FloatArray, *, sweep: bool
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return [X, y]′V⁻¹[X, y], log |V|, and log |X′V⁻¹X| if `sweep` (or else zeros).

        V is the responses' covariance over the residual variance. The effects have the covariance
        ``factors @ factors.T``, and the components `variances`. With `sweep` the matrix holds
        instead −(X′V⁻¹X)⁻¹, the generalized least squares coefficients and their residual sum of
        squares.
        """
        products, logs = data.within[rows], np.zeros((2, len(rows)))
        rank, width = int(self._design[0][:, 1].max()), max(factors.shape[1], products.shape[1])
        work = np.empty((rank, rank)), np.empty((rank, width))
        at = rows.copy(), np.ascontiguousarray(factors), np.ascontiguousarray(variances)
        _add_blocks(self._design, data.between, at, work, sweep, products, logs)
        return products, logs[0], logs[1]

    def overlaps(self) -> FloatArray:
        """Return the matrix of tr(P Vᵢ P Vⱼ), where P projects out the fixed effects.

        The Vᵢ are the derivatives of V in the effects' covariances, the components and the residual
        variance. The matrix is singular if the data cannot tell these apart.
        """
        n, size = self._basis.shape
        effects = self._kinds[0].loadings.shape[1]
        count = effects * (effects + 1) // 2 + self._kinds[0].components.shape[1] + 1
        traces, projected = np.zeros((count, count)), np.zeros((count, size, size))
        for kind in self._kinds:
            columns, rank = kind.loadings.T, len(kind.loadings)
            first, second = np.tril_indices(len(columns))
            pairs = columns[first, :, None] * columns[second, None]
            own = kind.components.T.reshape(kind.components.shape[1], rank, rank)
            slopes = np.concatenate([(pairs + pairs.mT) / 2, own, np.eye(rank)[None]])
            images = slopes[:, None] @ kind.predictors
            traces += kind.count * np.tensordot(slopes, slopes, ((1, 2), (1, 2)))
            traces -= 2 / n * np.tensordot(images, images, ((1, 2, 3), (1, 2, 3)))
            projected += (kind.predictors.mT @ images).sum(axis=1) / n
        projected[-1] = np.eye(size)
        found: FloatArray = traces + np.tensordot(projected, projected, ((1, 2), (1, 2)))
        found[-1, -1] = n - size
        return found


def _kind_of(members: Sequence[Group], basis: FloatArray) -> tuple[_Kind, list[FloatArray]]:
    """Return what some groups share, and an orthonormal basis of each one's span."""
    columns = [np.hstack([group.effects, *group.components]) for group in members]
    _, lengths, axes = np.linalg.svd(columns[0], full_matrices=False)
    kept = lengths > _RANK * lengths.max(initial=0.0)
    lengths, axes, rank = lengths[kept], axes[kept], int(kept.sum())
    turned = (np.linalg.svd(each @ axes.T / lengths, full_matrices=False) for each in columns)
    spans = [left @ right for left, _, right in turned]
    widths = [part.shape[1] for part in (members[0].effects, *members[0].components)]
    loadings, *parts = np.split(lengths[:, None] * axes, np.cumsum(widths)[:-1], axis=1)
    components = np.reshape([part @ part.T for part in parts], (len(parts), rank**2)).T
    predictors = np.array([q.T @ basis[g.rows] for q, g in zip(spans, members, strict=True)])
    mixes, sizes, _ = np.linalg.svd(predictors.reshape(len(members), -1), full_matrices=False)
    pooling = mixes[:, sizes > 1e-12 * math.sqrt(len(basis))]
    if len(members) <= pooling.shape[1] + rank:
        return _Kind(len(members), loadings, components, predictors, None), spans
    rest = np.zeros((rank, *predictors.shape[1:]))
    predictors = np.concatenate([np.tensordot(pooling.T, predictors, 1), rest])
    return _Kind(len(members), loadings, components, predictors, pooling), spans


@kernel("contract")
def _add_blocks(
    design: tuple[Rows, FloatArray, FloatArray, FloatArray],
    responses: FloatArray,
    at: tuple[Rows, FloatArray, FloatArray],
    work: tuple[FloatArray, FloatArray],
    sweep: bool,
    products: FloatArray,
    logs: FloatArray,
) -> None:
    """Add each block's share to the products, by Cholesky's factor of its covariance."""
    kinds, loadings, components, predictors = design
    rows, factors, variances = at
    lower, solved = work
    size, effects = predictors.shape[1], factors.shape[1]
    for point in range(len(rows)):
        total, loading, entry, place = products[point], 0, 0, 0
        for kind in range(len(kinds)):
            rank, determinant = kinds[kind, 1], 1.0
            for i in range(rank):
                for a in range(effects):
                    value = 0.0
                    for b in range(effects):
                        value += loadings[loading + i, b] * factors[point, b, a]
                    solved[i, a] = value
                for j in range(i + 1):
                    value = 1.0 if i == j else 0.0
                    for a in range(effects):
                        value += solved[i, a] * solved[j, a]
                    for a in range(variances.shape[1]):
                        value += variances[point, a] * components[entry + i * rank + j, a]
                    for a in range(j):
                        value -= lower[i, a] * lower[j, a]
                    # The diagonal holds reciprocals.
                    lower[i, j] = 1 / math.sqrt(value) if i == j else value * lower[j, j]
                determinant *= lower[i, i]
                if determinant < 1e-100 or i == rank - 1:
                    logs[0, point] -= 2 * kinds[kind, 2] * math.log(determinant)
                    determinant = 1.0
            loading, entry = loading + rank, entry + rank * rank
            for _ in range(kinds[kind, 0]):
                for i in range(rank):
                    for a in range(size + 1):
                        value = predictors[place, a] if a < size else responses[rows[point], place]
                        for j in range(i):
                            value -= lower[i, j] * solved[j, a]
                        solved[i, a] = value = value * lower[i, i]
                        for b in range(a + 1):
                            total[a, b] += value * solved[i, b]
                    place += 1
        for a in range(size + 1):
            for b in range(a):
                total[b, a] = total[a, b]
        for k in range(size if sweep else 0):
            inverse = 1 / total[k, k]
            logs[1, point] -= math.log(inverse)
            for a in range(size + 1):
                if a != k:
                    share = total[a, k] * inverse
                    for b in range(size + 1):
                        total[a, b] -= share * total[k, b]
                    total[a, k] = share
            for a in range(size + 1):
                total[k, a] = total[a, k]
            total[k, k] = -inverse
