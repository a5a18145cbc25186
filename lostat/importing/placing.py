"""Where each row of a table goes in a cube: its cell, method, replication and estimand."""

import hashlib
import math
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.cube.format.names import as_number, common_kind, kind_of
from lostat.importing.levels import ABSENT, Levels

# A cube has room for every combination of labels, and holds all of them in memory as it is built.
_MOST_PLACES, _MOST_CROSSED = 100_000_000, 1000


@dataclass(frozen=True)
class RowLabels:
    """The labels of each row. `columns` describe scenarios and methods, as a manifest has them."""

    factors: dict[str, Levels]
    method: Levels
    estimand: Levels | None
    columns: list[dict[str, Any]]

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return tuple(len(levels.labels) for levels in self.factors.values())

    @property
    def width(self) -> int:
        """The number of estimands, or 1 if there are none."""
        return len(self.estimand.labels) if self.estimand else 1

    def describe(self, row: int) -> str:
        """Name the cell, method and estimand of a row."""
        named = self.factors | {"method": self.method, "estimand": self.estimand}
        return ", ".join(f"{name}={x.labels[x.codes[row]]}" for name, x in named.items() if x)


@dataclass(frozen=True)
class Places:
    """Each row's indices in the cube. `cell` is a flat index over all the factors."""

    cell: np.ndarray
    method: np.ndarray
    replication: np.ndarray
    estimand: np.ndarray
    shape: tuple[int, int, int, int]
    numbering: str | None  # the same for two tables if their ids give the same replications

    @cached_property
    def flat(self) -> np.ndarray:
        """Each row's index among all the results."""
        return self.index(("method", "replication"))

    def index(self, dims: Container[str]) -> np.ndarray:
        """Return each row's flat index in an array with the axes (cell, *dims, estimand)."""
        _, methods, length, width = self.shape
        axes = [(self.method, methods)] if "method" in dims else []
        axes += [(self.replication, length)] if "replication" in dims else []
        return _raveled(self.cell, [*axes, (self.estimand, width)])


def as_design(
    factors: dict[str, Levels], method: Levels, estimand: Levels | None, settings: dict[str, Levels]
) -> RowLabels:
    """Arrange the columns of labels as a cube's dimensions.

    Factors that go together, and are far from crossed, become a table of scenarios.
    """
    columns, crossed = [], math.prod(len(levels.labels) for levels in factors.values())
    if "scenario" not in factors and len(factors) > 1 and crossed > _MOST_CROSSED:
        scenarios = _combinations(factors)
        if 4 * len(scenarios.labels) < crossed:
            factors = {"scenario": scenarios} | factors
    if scenario := factors.get("scenario"):
        for name, levels in list(factors.items()):
            tells = len(levels.labels) > 1 or f"{name}=" in scenario.labels[0]
            if (
                name != "scenario"
                and tells
                and (own := _column(name, levels, "scenario", scenario))
            ):
                columns.append(own)
                factors = {other: x for other, x in factors.items() if other != name}
        if columns:
            factors = {"scenario": scenario._replace(kind="str")} | {
                name: x for name, x in factors.items() if name != "scenario"
            }
    for name, levels in settings.items():
        own = _column(name, levels, "method", method)
        if own is None:
            raise UsageError(f"{name} stands after method as its setting, but varies within one")
        gap = "" if levels.is_exact else ABSENT
        labels = {label: x for label, x in own["labels"].items() if x != gap}
        kind = "str" if levels.is_exact else _kind(list(labels.values()))
        columns.append(own | {"labels": labels, "kind": kind})
    return RowLabels(factors, method, estimand, columns)


def place(
    design: RowLabels, ids: Levels | np.ndarray | None, count: int, as_numbered: bool
) -> Places:
    """Give each row its place in the cube.

    `ids` tell replications apart. Without them, rows count in the order in which they come.
    """
    cells, methods = math.prod(design.cell_shape), len(design.method.labels)
    _check_room(design, 1)
    factors = [(levels.codes, len(levels.labels)) for levels in design.factors.values()]
    cell = _raveled(np.broadcast_to(0, count), factors)
    pair = _raveled(cell, [(design.method.codes, methods)])
    estimand = design.estimand.codes if design.estimand else np.zeros(count, dtype=np.int8)
    numbering = None
    if ids is None:
        replication = _ranks(_raveled(pair, [(estimand, design.width)]), np.arange(count))
    elif isinstance(ids, Levels):
        # Shorter texts first, so that r2 comes before r10.
        labels = sorted(ids.labels, key=lambda label: (len(label), label))
        ranks = {label: rank for rank, label in enumerate(labels)}
        codes = np.array([ranks[label] for label in ids.labels])[ids.codes]
        replication = _ranks(cell, codes)
        numbering = _digest_of_ids(design, cell, replication, codes, labels)
    else:
        lowest, longest = ids.min(), np.bincount(pair).max() / design.width
        compact = lowest >= 0 and ids.max() < (100 if as_numbered else 2) * longest + 10
        if compact and np.array_equal(replication := ids.astype(np.int64), ids):
            first = 0 if as_numbered or lowest == 0 else 1
            replication -= first
            numbering = f"from {first}"
        else:  # such as seeds
            replication = _ranks(cell, ids)
            numbering = _digest_of_ids(design, cell, replication, ids)
    length = int(replication.max()) + 1
    _check_room(design, length)
    shape = (cells, methods, length, design.width)
    return Places(cell, design.method.codes, replication, estimand, shape, numbering)


def first_repeat(flat: np.ndarray, size: int) -> tuple[int, int, int] | None:
    """Return the first two rows that share a place, and the number of rows that repeat another."""
    seen = np.zeros(size, dtype=bool)
    seen[flat] = True
    repeats = len(flat) - np.count_nonzero(seen)
    if not repeats:
        return None
    later = np.ones(len(flat), dtype=bool)
    later[np.unique(flat, return_index=True)[1]] = False
    second = int(later.argmax())
    return int((flat == flat[second]).argmax()), second, int(repeats)


def _digest_of_ids(
    design: RowLabels,
    cell: np.ndarray,
    replication: np.ndarray,
    ids: np.ndarray,
    texts: Sequence[str] = (),
) -> str:
    """Return a digest of the replications' ids, and of the cells' labels if ids vary by cell."""
    length = int(replication.max()) + 1
    _check_room(design, length)
    table = np.full((math.prod(design.cell_shape), length), np.inf)
    table[cell, replication] = ids
    is_shared = bool((table == table[0]).all())
    cells = {} if is_shared else {name: x.labels for name, x in design.factors.items()}
    digest = hashlib.sha256((table[0] if is_shared else table).data)
    digest.update(ascii((texts, cells)).encode())
    return digest.hexdigest()[:32]


def _raveled(first: np.ndarray, axes: Iterable[tuple[np.ndarray, int]]) -> np.ndarray:
    """Join indices, each with its axis' length, as `np.ravel_multi_index` does more slowly."""
    found = first.astype(np.int64)
    for codes, size in axes:
        if size > 1:
            found *= size
            found += codes
    return found


def _ranks(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each value's dense rank within its group, counted from 0."""
    order = np.lexsort((values, groups))
    starts = np.diff(groups[order], prepend=-1) != 0
    counted = np.cumsum(starts | (np.diff(values[order], prepend=0) != 0))
    ranks = np.empty(len(order), dtype=np.int64)
    ranks[order] = counted - np.maximum.accumulate(np.where(starts, counted, 0))
    return ranks


def _combinations(factors: dict[str, Levels]) -> Levels:
    """Return the combinations of levels that occur, as the levels of one factor."""
    codes = np.zeros(len(next(iter(factors.values())).codes), dtype=np.int64)
    for levels in factors.values():
        combined = codes * len(levels.labels) + levels.codes
        _, firsts, codes = np.unique(combined, return_index=True, return_inverse=True)
    labels = [
        " ".join(f"{name}={x.labels[x.codes[row]]}" for name, x in factors.items())
        for row in firsts
    ]
    return Levels(codes, labels)


def _column(name: str, levels: Levels, dim: str, along: Levels) -> dict[str, Any] | None:
    """Describe a factor as a column of the dimension `dim`; None if it varies within a level."""
    codes = levels.for_each(along)
    if codes is None:
        return None
    labels = {label: levels.labels[code] for label, code in zip(along.labels, codes, strict=True)}
    return {"name": name, "dim": dim, "kind": levels.kind, "labels": labels}


def _kind(labels: list[str]) -> str:
    """Return the type of a coordinate with these labels."""
    numbers = [as_number(label) for label in labels]
    if None in numbers:
        return "bool" if set(labels) <= {"True", "False"} else "str"
    return common_kind(map(kind_of, numbers))


def _check_room(design: RowLabels, replications: int) -> None:
    """Refuse a table whose labels would cross in too many results."""
    sizes = {name: len(levels.labels) for name, levels in design.factors.items()}
    sizes |= {"method": len(design.method.labels), "estimand": design.width}
    sizes = {name: n for name, n in (sizes | {"replication": replications}).items() if n > 1}
    if math.prod(sizes.values()) > _MOST_PLACES:
        crossed = " × ".join(f"{name} ({size:,})" for name, size in sizes.items())
        raise UsageError(
            f"{crossed} is past the limit of {_MOST_PLACES:,} results. Is one of these a result, "
            "or a number that differs in each row?"
        )
