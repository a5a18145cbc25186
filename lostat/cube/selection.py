"""A choice of levels, methods and estimands in a cube."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from lostat.core.errors import UsageError, unknown
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import find_label


class Selection:
    """The positions chosen along each dimension; all of them where `wanted` names none.

    `wanted` may name a scenario's column or a method's setting, and a method by its family.
    """

    def __init__(self, manifest: Manifest, wanted: Mapping[str, Any]) -> None:
        self._manifest = manifest
        self._all = manifest.all_labels
        self.positions = {dim: list(range(len(labels))) for dim, labels in self._all.items()}
        self.narrowed: list[str] = []
        self.narrow(wanted)

    def narrow(self, wanted: Mapping[str, Any]) -> None:
        """Keep only these of the levels chosen so far, in the order given."""
        columns = {column["name"]: column for column in self._manifest.columns}
        for name, levels in wanted.items():
            if name not in self._all and name not in columns:
                raise unknown("factor", name, [*self._all, *columns])
            dim = columns[name]["dim"] if name in columns else name
            groups: dict[str, list[int]] = {}
            for position, label in zip(self.positions[dim], self.labels(dim), strict=True):
                value = columns[name]["labels"].get(label) if name in columns else label
                groups.setdefault(value or "", []).append(position)
            if name in columns:
                groups.pop("", None)  # the methods that lack this setting
            elif name == "method":
                groups = self._families() | groups
            found = list(groups.values())
            chosen = (i for k in find_positions(name, levels, list(groups)) for i in found[k])
            self.positions[dim] = list(dict.fromkeys(chosen))
            self.narrowed += [dim] * (dim not in self.narrowed)

    def labels(self, dim: str) -> list[str]:
        return [self._all[dim][i] for i in self.positions[dim]]

    @property
    def estimands(self) -> list[int]:
        """The positions of the chosen estimands. A study with none is treated as having one."""
        return self.positions.get("estimand", [0])

    @property
    def axes(self) -> list[list[int]]:
        """The positions along each factor, and then the methods."""
        return [self.positions[dim] for dim in (*self._manifest.labels, "method")]

    def cells(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*self.axes[:-1])

    def mask(self, *, by_estimand: bool = False) -> np.ndarray:
        """Return, for each cell of the cube and perhaps each estimand, whether it is chosen."""
        dims = [*self._manifest.labels, *["estimand"] * by_estimand]
        chosen = np.zeros([len(self._all[dim]) for dim in dims], dtype=bool)
        chosen[np.ix_(*(self.positions[dim] for dim in dims))] = True
        return chosen

    def apply(self, dataset: xr.Dataset, but: str | None = None) -> xr.Dataset:
        """Return the chosen part of a Dataset, leaving `but` whole. No dimension is dropped."""
        dims = [dim for dim in self.narrowed if dim in dataset.dims and dim != but]
        return dataset.isel({dim: self.positions[dim] for dim in dims}) if dims else dataset

    def _families(self) -> dict[str, list[int]]:
        """Return the positions of the chosen methods of each `vary`."""
        found: dict[str, list[int]] = {}
        for position, label in zip(self.positions["method"], self.labels("method"), strict=True):
            if label in self._manifest.families:
                found.setdefault(self._manifest.families[label], []).append(position)
        return found


def null_mask(manifest: Manifest, null: Mapping[str, Any]) -> np.ndarray:
    """Return a mask of the cells at the levels in `null`, by estimand too if it names any."""
    chosen = Selection(manifest, null)
    if "method" in chosen.narrowed:
        raise UsageError("a null hypothesis holds in cells or for estimands, whatever the method")
    return chosen.mask(by_estimand="estimand" in null)


def find_positions(dim: str, levels: Any, labels: list[str]) -> list[int]:
    """Find one level or several, as a user would write them, in the order given."""
    several = isinstance(levels, Iterable) and not isinstance(levels, str)
    places, found = {label: i for i, label in enumerate(labels)}, []
    for level in levels if several else [levels]:
        label = level if isinstance(level, str) and level in places else find_label(level, labels)
        if label is None:
            raise unknown(
                dim if dim in ("method", "estimand") else f"level of {dim}", level, labels
            )
        found.append(places[label])
    if not found:
        raise UsageError(f"choose at least one level of {dim}")
    return list(dict.fromkeys(found))
