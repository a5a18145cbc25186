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
    """The positions chosen along each dimension; all of them where `wanted` names none."""

    def __init__(self, manifest: Manifest, wanted: Mapping[str, Any]) -> None:
        self._manifest = manifest
        self._all = manifest.labels | {"method": manifest.methods}
        if manifest.estimands is not None:
            self._all["estimand"] = manifest.estimands
        self.positions = {dim: list(range(len(labels))) for dim, labels in self._all.items()}
        self._narrowed = list(wanted)
        for dim, levels in wanted.items():
            if dim not in self._all:
                raise unknown("factor", dim, self._all)
            self.positions[dim] = find_positions(dim, levels, self._all[dim])

    def labels(self, dim: str) -> list[str]:
        return [self._all[dim][i] for i in self.positions[dim]]

    @property
    def estimands(self) -> list[int]:
        """A study without estimands is treated as having one."""
        return self.positions.get("estimand", [0])

    def cells(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*(self.positions[name] for name in self._manifest.labels))

    def mask(self) -> np.ndarray:
        """Return, for each cell of the cube, whether it is chosen."""
        chosen = np.zeros(self._manifest.cell_shape, dtype=bool)
        chosen[np.ix_(*(self.positions[name] for name in self._manifest.labels))] = True
        return chosen

    def apply(self, dataset: xr.Dataset) -> xr.Dataset:
        """Keep the chosen part. Every dimension stays, even if one level is left."""
        picks = {dim: self.positions[dim] for dim in self._narrowed if dim in dataset.dims}
        return dataset.isel(picks) if picks else dataset


def find_positions(dim: str, levels: Any, labels: list[str]) -> list[int]:
    """Find one level or several, as a user would write them, in the order given."""
    several = isinstance(levels, Iterable) and not isinstance(levels, str)
    found = []
    for level in levels if several else [levels]:
        label = find_label(level, labels)
        if label is None:
            raise unknown(
                dim if dim in ("method", "estimand") else f"level of {dim}", level, labels
            )
        found.append(labels.index(label))
    if not found:
        raise UsageError(f"choose at least one level of {dim}")
    return list(dict.fromkeys(found))
