"""The manifest: the root group's attributes, from which every array's shape follows.

Readers trust the manifest and not the arrays' own metadata. It changes in one atomic write, so a
cube whose growth was cut short still opens as it was.
"""

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from lostat.core.errors import UsageError
from lostat.cube.format.folder import PRIVATE, Folder
from lostat.cube.format.names import ALWAYS_STORED

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Manifest:
    """What a cube holds. docs/cube.md explains each field."""

    study: str
    seed: int
    stream_version: int
    confidence_level: float | None
    factors: list[dict[str, Any]]  # name, kind and labels of each, in the order of the dimensions
    methods: list[str]
    estimands: list[str] | None
    replications: int
    method_chunk: int
    replication_chunk: int
    truth_chunks: list[int]
    truth_varies_by: list[str] = field(default_factory=list)
    variables: list[str] = field(default_factory=lambda: list(ALWAYS_STORED))
    keep_trials: int = 0
    trials: dict[str, dict[str, Any]] = field(default_factory=dict)
    null_cells: list[list[int]] | None = None
    fingerprints: dict[str, str] = field(default_factory=dict)
    runs: list[dict[str, Any]] = field(default_factory=list)
    summary: dict[str, Any] | None = None

    @property
    def labels(self) -> dict[str, list[str]]:
        """The labels of each factor's levels."""
        return {factor["name"]: factor["labels"] for factor in self.factors}

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return tuple(len(factor["labels"]) for factor in self.factors)

    def cell_labels(self, cell: tuple[int, ...]) -> dict[str, str]:
        """Return the labels of the cell at these indices."""
        return {f["name"]: f["labels"][i] for f, i in zip(self.factors, cell, strict=True)}

    @classmethod
    def from_attributes(cls, attributes: dict[str, Any]) -> Self:
        return cls(**{item.name: attributes[item.name] for item in fields(cls)})


def read_manifest(folder: Folder) -> tuple[Manifest | None, Manifest | None]:
    """Return the manifest, and the one that an unfinished growth was heading for.

    Both are None where there is nothing yet. Anything that is not a cube is refused.
    """
    text = folder.read("zarr.json")
    if text is None:
        names = folder.names()
        ours = ("writer.lock", "leases", "partial-")
        if not names or (
            names == [PRIVATE] and all(name.startswith(ours) for name in folder.names(PRIVATE))
        ):
            return None, None
        raise UsageError(f"{folder.location} is not a lostat cube: it holds {names[0]!r}")
    try:
        attributes = json.loads(text)["attributes"]
        version = attributes["format_version"]
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise UsageError(
                f"{folder.location} has cube format {version}, and this lostat reads formats up "
                f"to {FORMAT_VERSION}; upgrade lostat"
            )
        growing = attributes.get("growing_to")
        return (
            None if growing and "study" not in attributes else Manifest.from_attributes(attributes),
            Manifest.from_attributes(growing) if growing else None,
        )
    except UsageError:
        raise
    except (ValueError, KeyError, TypeError):
        raise UsageError(
            f"{folder.location} is not a lostat cube, or its zarr.json is damaged"
        ) from None


def write_manifest(
    folder: Folder, manifest: Manifest | None, growing_to: Manifest | None = None
) -> None:
    """Replace the root group's metadata."""
    attributes = {"format_version": FORMAT_VERSION, **(asdict(manifest) if manifest else {})}
    if growing_to is not None:
        attributes["growing_to"] = asdict(growing_to)
    folder.write("zarr.json", group_metadata(attributes))


def group_metadata(attributes: dict[str, Any]) -> bytes:
    """Return the zarr.json of a group."""
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()
