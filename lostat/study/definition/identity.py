"""The fingerprints of a study: all that its stored results depend on, by name.

A key is "input:NAME", "method:NAME", "level:FACTOR=LABEL", "file:NAME", "version:NAME" or
"setting:NAME". The first three may have details, such as "method:gee\\nversion:statsmodels", or
"method:gee\\ngiven:" for the arguments that the study passes. A key is compared only if both the
cube and the study have it, so adding to a study is no change.
"""

import functools
import hashlib
import re
import sys
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lostat.core.signatures import Declared
from lostat.cube.format.names import label_of
from lostat.study.capture import sources, strings
from lostat.study.capture.fingerprints import ArrayDigests, Fingerprint
from lostat.study.capture.origins import library_versions
from lostat.study.capture.reach import Reach
from lostat.study.definition.definition import Definition
from lostat.study.definition.shipping import ALWAYS_COMPARED, Package, pack
from lostat.study.definition.streams import STREAM_VERSION

# Starts each digest of code. A digest without it was taken in another way, and tells nothing.
RECIPE = "2-"
# No result depends on this fingerprint, so a run replaces it. A merge must find it equal.
NULL = "null"


class Identity(NamedTuple):
    """A study's fingerprints, the study as bytes, and what each part uses of lostat."""

    fingerprints: dict[str, str]
    package: Package
    lostats: dict[str, list[Any]]


def split_key(key: str) -> tuple[str, str]:
    """Split a fingerprint's key into the part of the study and a detail, which may be ""."""
    owner, *detail = re.split(
        r"\n(?=(?:version|through|order|source|given|value):)", key, maxsplit=1
    )
    return owner, "".join(detail)


def value_text(level: Any) -> str:
    """Return a level's value as text for its fingerprint: its label, or "an object"."""
    return label_of(level) if isinstance(level, str | Real | np.bool_) else "an object"


def inputs_behind(fingerprints: Mapping[str, str], *parts: str) -> set[str] | None:
    """Return the inputs that these parts depend on, directly or not; None if it is unrecorded."""
    found: set[str] = set()
    waiting = [part for part in parts if fingerprints.get(part) != "none"]
    while waiting:
        if (given := fingerprints.get(f"{waiting.pop()}\ngiven:")) is None:
            return None
        names = {text.partition(" ")[0] for text in given.split(", ") if " " in text} - found
        found |= names
        waiting += [f"input:{name}" for name in names]
    return found


def identify(study: Definition) -> Identity:
    """Take a study's fingerprints, and pickle it with all that they cover."""
    loaded = len(sys.modules)
    survey = _Survey(study)
    if len(sys.modules) != loaded:  # an import inside one function adds to what others can reach
        survey = _Survey(study)
    package = pack(study, survey.travels)
    found = survey.found | {f"file:{file.name}": file.digest() for file in study.watch}
    found |= {f"version:{name}": package.versions[name] for name in ("python", *ALWAYS_COMPARED)}
    found |= {
        "version:the random streams": str(STREAM_VERSION),
        "setting:name": study.name,
        "setting:seed": str(study.seed),
        "setting:batch size": str(study.batch or "none"),
        "setting:confidence_level": str(study.confidence_level),
    }
    found.setdefault("input:truth", "none")
    return Identity(found, package, {key: x.reach.lostats for key, x in survey.prints.items()})


class _Survey:
    """Takes the fingerprints of all the parts of a study."""

    def __init__(self, study: Definition) -> None:
        self.found: dict[str, str] = {}
        self.prints: dict[str, Fingerprint] = {}
        self.travels = Reach()
        self._study = study
        self._arrays: ArrayDigests = {}
        self._writing = functools.cache(lambda: sources.writing_near(self.travels.homes.values()))
        functions = {
            f"input:{name}": (f, study.input_needs[name]) for name, f in study.inputs.items()
        }
        functions |= {f"method:{k}": (f, study.method_needs[k]) for k, f in study.methods.items()}
        for key, (function, _) in functions.items():
            self.prints[key] = self._take(function)
        self._levels: dict[str, dict[str, Fingerprint]] = {}
        for name, factor in study.factors.items():
            self._levels[name] = {
                f"level:{name}={label}": self._take(value)
                for label, value in factor.levels.items()
                if factor.labelled or isinstance(value, str)
            }
            if factor.labelled:
                self.prints |= self._levels[name]
        for name in study.scenarios.columns if study.scenarios else ():
            column = study.scenarios.column(name).levels  # type: ignore[union-attr]
            self._levels[name] = {
                f"level:{name}={label}": self._take(value)
                for label, value in column.items()
                if not isinstance(value, int | float)
            }
        self._take(study.where)  # it decides no result, but it travels
        self.found[NULL] = RECIPE + self._take(study.null).digest
        for key, taken in self.prints.items():
            self.found[key] = RECIPE + taken.digest
            self._add_details(key, taken)
        for key, (_, needs) in functions.items():
            self.found[f"{key}\ngiven:"] = ", ".join(map(self._argument, sorted(needs.names)))
            self._add_what_is_passed(key, dict(self._providers(needs)))

    def _argument(self, name: str) -> str:
        """Return an argument's name, marked as setup or shared if it is such a value."""
        if name in ("data", "truth") or name not in self._study.inputs:
            return name
        return f"{name} ({'setup' if name in self._study.setup else 'shared'})"

    def _take(self, value: Any) -> Fingerprint:
        """Take a value's fingerprint, and record what must go to the workers with it."""
        taken = Fingerprint(value, self._arrays)
        self.travels.absorb(taken.reach)
        return taken

    def _add_details(self, key: str, taken: Fingerprint) -> None:
        """Add a part's library versions, dict orders and files imported by a string."""
        for library in sorted(taken.reach.libraries - set(ALWAYS_COMPARED)):
            for name, version in library_versions(library).items():
                if name not in ALWAYS_COMPARED:
                    self.found[f"{key}\nversion:{name}"] = version
        for name, version in taken.reach.versions.items():
            self.found[f"{key}\nversion:{name}"] = version
        if taken.orders:
            # The order of a dict counts, unless a set may have decided it.
            writing = self._writing()
            written = [order for order in taken.orders if frozenset(order) in writing.dicts]
            if written:
                self.found[f"{key}\norder:written"] = _digest(sorted(written))
            if not writing.has_sets:
                self.found[f"{key}\norder:all"] = _digest(sorted(taken.orders))
        for file in taken.reach.importers:
            texts = [taken.reach.texts, *(x.reach.texts for x in self._all_levels())]
            named = strings.named_in(set().union(*texts), loosely=True)
            for name, digest in sources.files_beside(file, named):
                self.found[f"{key}\nsource:{name}"] = digest

    def _all_levels(self) -> Iterator[Fingerprint]:
        for levels in self._levels.values():
            yield from levels.values()

    def _providers(self, needs: Declared) -> Iterator[tuple[str, Fingerprint]]:
        """Yield the levels and the inputs whose values can arrive in a function."""
        for name in needs.names:
            yield from self._levels.get(name, {}).items()
            if name in self._study.inputs:
                yield f"input:{name}", self.prints[f"input:{name}"]
                yield from self._providers(self._study.input_needs[name])

    def _add_what_is_passed(self, key: str, providers: dict[str, Fingerprint]) -> None:
        """Fingerprint the globals that one part's strings name in another part's modules.

        A formula may be a level, say, and a method evaluates it among its own globals.
        """
        mine = self.prints[key].reach
        is_loose = mine.is_loose
        my_names = strings.named_in(mine.texts, loosely=is_loose)
        for source, provider in providers.items():
            theirs = provider.reach
            their_names = strings.named_in(theirs.texts, loosely=is_loose)
            pairs = [(home, their_names) for home in mine.homes.values() if their_names]
            if source.startswith("level:"):  # only a level's code is likely to be called later
                pairs += [(home, my_names) for home in theirs.homes.values() if my_names]
            if pairs:
                named = [self.travels.globals_named(home, names) for home, names in pairs]
                digest = self._take([pair for found in named for pair in found]).digest
                self.found[f"{key}\nthrough:{source}"] = digest


def _digest(value: Any) -> str:
    return hashlib.blake2b(ascii(value).encode(), digest_size=16).hexdigest()
