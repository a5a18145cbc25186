"""Matching values that carry labels, such as a fit's coefficients, to a study's estimands."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from lostat.core.notes import note
from lostat.cube.format.names import find_label, label_of

# The label of a NaN that stands for a name that was asked for and not found, as R's indexing gives.
NOT_FOUND = "<NA>"


class BadResult(ValueError):
    """A function returned something that cannot be stored."""


def is_pandas(value: Any, ndim: int) -> bool:
    """Tell whether a value is a Series (`ndim` 1) or a DataFrame (2), or derives from one."""
    kinds = type(value).__mro__
    return any(kind.__module__.startswith("pandas") for kind in kinds) and (
        hasattr(value, "iloc") and value.ndim == ndim
    )


def labelled(value: Any) -> tuple[list[Any], Sequence[Any]] | None:
    """Return the labels and the values of a mapping, a Series or a DataArray."""
    if isinstance(value, Mapping):
        return list(value), list(value.values())
    if type(value).__module__.startswith("xarray") and value.ndim == 1 and value.indexes:
        value = value.to_series()
    elif is_pandas(value, 2) and 1 in value.shape:
        value = value.iloc[:, 0] if value.shape[1] == 1 else value.iloc[0]
    return (value.index.tolist(), value.tolist()) if is_pandas(value, 1) else None


def has_every(labels: Sequence[Any], estimands: Sequence[str]) -> bool:
    """Tell whether each estimand is among these labels."""
    return all(_places(tuple(labels), tuple(estimands)))


def has_any(labels: Sequence[Any], estimands: Sequence[str]) -> bool:
    """Tell whether some estimand is among these labels."""
    return any(_places(tuple(labels), tuple(estimands)))


def positions(labels: Sequence[Any], estimands: Sequence[str], what: str) -> list[int]:
    """Return each estimand's index among the labels, or raise if one is absent or repeated.

    If no label is an estimand and their numbers agree, they are taken in order, with a warning.
    """
    places = _places(tuple(labels), tuple(estimands))
    if all(len(found) == 1 for found in places):
        return [found[0] for found in places]
    absent = [place for place, label in enumerate(labels) if label_of(label) == NOT_FOUND]
    if all(len(found) <= 1 for found in places) and places.count([]) <= len(absent):
        return [(found or absent)[0] for found in places]
    if not any(places) and len(labels) == len(estimands):
        note(
            f"{what} has the labels {_listed(labels)}, and none is an estimand, so its values are "
            "taken in order; name the estimands after the labels, or give a plain array"
        )
        return list(range(len(labels)))
    name, found = next(x for x in zip(estimands, places, strict=True) if len(x[1]) != 1)
    if found:
        raise BadResult(f"{what} has the label {name!r} more than once")
    raise BadResult(
        f"{what} has the labels {_listed(labels)}, without the estimand {name!r}; give None for "
        "one that is absent"
    )


@lru_cache(maxsize=64)
def _places(labels: tuple[Any, ...], estimands: tuple[str, ...]) -> list[list[int]]:
    """Return, for each estimand, the positions of the labels that match it."""
    found: dict[str | None, list[int]] = {name: [] for name in estimands}
    for place, label in enumerate(labels):
        text = label_of(label)
        found.setdefault(text if text in found else find_label(label, estimands), []).append(place)
    return [found[name] for name in estimands]


def _listed(labels: Sequence[Any]) -> str:
    """Write the first few labels for a message."""
    return ", ".join(map(repr, labels[:8])) + ", …" * (len(labels) > 8)
