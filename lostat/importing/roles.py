"""What each column of a table of results is: a label, a result, or nothing to us."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from lostat.core.errors import UsageError
from lostat.cube.format.names import LENGTH, RESULT_KEYS, is_reserved, is_storable
from lostat.datafile.columns import find_column
from lostat.datafile.rows import Table, cell_at, quoted
from lostat.datafile.spelling import fold, is_missing

RESULTS = ("estimate", "standard_error", "low", "high", "pvalue")
LABELS = ("method", "estimand", "replication")
# What our own export has besides.
_OURS = ("status", "warned", "is_null", "confidence_level")


@dataclass
class Roles:
    """The position of each column that is used, by its name in the cube."""

    fixed: dict[str, int] = field(default_factory=dict)  # labels, `truth` and those of `_OURS`
    factors: dict[str, int] = field(default_factory=dict)
    settings: dict[str, int] = field(default_factory=dict)  # of methods
    keys: dict[str, int] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    is_export: bool = False
    exact: set[int] = field(default_factory=set)  # the columns in which our export has strings
    notes: list[str] = field(default_factory=list)


def find_roles(
    table: Table, given: Mapping[str, str | None], factors: Sequence[str] | None, with_truth: bool
) -> Roles:
    """Decide what each column of a table is.

    A role that is not `given` goes to the column of its own name, if there is one.
    """
    names, roles = table.names, Roles(is_export=_is_export(table))
    found = {role: find_column(name, names) for role, name in given.items() if name is not None}
    chosen = [find_column(name, names) for name in factors or ()]
    # The truth may be a factor too, as an effect size is.
    taken = [*(position for role, position in found.items() if role != "truth"), *chosen]
    truth = [found["truth"]] if "truth" in found else []
    results = [position for role, position in found.items() if role in RESULTS]
    for position in taken:
        if taken.count(position) > 1 or position in set(truth) & set(results):
            raise UsageError(f"the column {quoted(names[position])} is given two roles")
    optional = [*RESULTS, *LABELS, *["truth"] * with_truth, *_OURS * roles.is_export]
    own = [role for role in optional if role not in found and fold(role) in map(fold, names)]
    own = [role for role in own if find_column(role, names) not in taken + truth]
    found |= {role: find_column(role, names) for role in own}
    if own and not roles.is_export:
        roles.notes.append(f"took these columns at their names: {', '.join(own)}")
    roles.keys = {role: found.pop(role) for role in RESULTS if role in found}
    if roles.is_export:
        method, replication, status = map(names.index, ("method", "replication", "status"))
        roles.exact = set() if replication in table.texts else table.texts  # else all are text
        if factors is None:
            chosen = list(range(method))
            found = {x: i for x, i in found.items() if i >= method or given.get(x) is not None}
        roles.settings = {names[i]: i for i in range(method + 1, replication) if i not in taken}
        used = {*found.values(), *chosen, *roles.keys.values()}
        others = (i for i in range(status + 1, len(names)) if i not in used and names[i] != "truth")
        roles.keys |= {names[i]: i for i in others}
    if not roles.keys:
        listed = ", ".join(map(quoted, filter(None, names[:20])))
        raise UsageError(
            f"say which column holds the results, as with --estimate; there are {listed}"
        )
    roles.fixed = found
    claimed: list[str] = []

    def claim(name: str, position: int, is_key: bool = False) -> str:
        """Reserve and return a column's name in the cube, changed if it is invalid or taken."""
        new = name
        if not (is_key and name in (*RESULT_KEYS, LENGTH)):
            new = name if is_storable(name) else re.sub(r"\W+", "_", name).strip("_")[:50]
            new = re.sub("^lostat_", "", new) or f"column_{position + 1}"
            while is_reserved(new) or new in claimed:
                new += "_"
        if new != name:
            roles.notes.append(f"the column {quoted(name)} is named {new} in the cube")
        claimed.append(new)
        return new

    roles.keys = {claim(name, i, is_key=True): i for name, i in roles.keys.items()}
    roles.factors = {claim(names[i], i): i for i in chosen}
    roles.settings = {claim(name, i): i for name, i in roles.settings.items()}
    groups = (roles.fixed, roles.factors, roles.settings, roles.keys)
    used = {position for group in groups for position in group.values()}
    roles.unused = [name for i, name in enumerate(names) if name and i not in used]
    return roles


def sample_of(table: Table, position: int) -> list[str | float]:
    """Return the values of a column in the first rows."""
    return [x for row in table.sample if not is_missing(x := cell_at(row, position))]


def _is_export(table: Table) -> bool:
    """Tell whether a table is one that `lostat export` wrote."""
    order = [x for x in table.names if x in ("method", "replication", "status", "truth")]
    if order != ["method", "replication", "status", "truth"]:
        return False
    return set(sample_of(table, table.names.index("status"))) <= {"ok", "failed"}
