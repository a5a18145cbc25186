"""Predictors and responses are paired by position, which their pandas labels may contradict."""

from typing import Any

from lostat.core.notes import note

REORDERED = (
    "{0} and y have the same labels in different orders. Pass y.loc[{0}.index], or y.to_numpy() "
    "if their rows match by position"
)


def row_labels(values: Any) -> list[Any]:
    """Return the index of a Series or a DataFrame, and nothing for anything else."""
    return list(values.index) if hasattr(values, "iloc") else []


def are_reordered(labels: list[Any], others: list[Any]) -> bool:
    """Tell whether two indexes hold the same labels in different orders."""
    return labels != others and len(labels) == len(others) and set(labels) == set(others)


def warn_if_reordered(name: str, predictors: Any, y: Any) -> None:
    """Warn if y has the labels of the predictors, which are called `name`, in another order."""
    if not (hasattr(y, "iloc") and hasattr(predictors, "iloc")) or y.index.equals(predictors.index):
        return  # the usual cases, with no list of labels made
    if are_reordered(row_labels(predictors), row_labels(y)):
        note(REORDERED.format(name))
