"""What stands behind a `Cube`: a folder, and the levels chosen in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lostat.core.errors import UsageError, unknown
from lostat.cube.format.folder import Folder
from lostat.cube.format.manifest import read_manifest
from lostat.cube.selection import Selection, find_positions
from lostat.cube.store.arrays import Arrays


@dataclass(frozen=True)
class View:
    """Each call reads the manifest again, so that it shows the cube as it is then."""

    folder: Folder
    wanted: Mapping[str, list[str]] = field(default_factory=dict)

    def arrays(self) -> Arrays:
        manifest, growing = read_manifest(self.folder)
        if manifest is None:
            state = "holds no result yet" if growing else "does not exist, or is empty"
            raise UsageError(f"the cube {self.folder.location} {state}")
        return Arrays(self.folder, manifest)

    def open(self) -> tuple[Arrays, Selection]:
        arrays = self.arrays()
        return arrays, Selection(arrays.manifest, self.wanted)

    def narrowed(self, levels: Mapping[str, Any]) -> "View":
        """Return the view of some of this one's levels."""
        before, wanted = self.open()[1], dict(self.wanted)
        for dim, chosen in levels.items():
            if dim not in before.positions:
                raise unknown("factor", dim, before.positions)
            labels = before.labels(dim)
            wanted[dim] = [labels[i] for i in find_positions(dim, chosen, labels)]
        return View(self.folder, wanted)
