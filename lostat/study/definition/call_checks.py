"""Noticing functions whose results could depend on how a run is split among workers."""

import pickle
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.methods.local.search import LocalMethod
from lostat.study.capture.fingerprints import ArrayDigests, Fingerprint
from lostat.study.definition.calls import Bound, Cell
from lostat.study.definition.conditions import global_random_state
from lostat.study.definition.definition import Definition

_CALLS_WATCHED = 50  # of each function; looking at the global generator costs 20 µs a call


class CallChecks:
    """Checks the functions of one copy of a study for state and for stray random draws."""

    def __init__(self, study: Definition, generators: list[Any], uses_random: bool) -> None:
        self._study, self._generators, self._uses_random = study, generators, uses_random
        self._calls: Counter[str] = Counter()
        self._using_global_rng: set[str] = set()
        self._first: dict[str, Fingerprint] | None = None
        self._blocks = 0
        self._seconds_running = self._seconds_looking = 0.0

    @contextmanager
    def watching(self, cell: Cell) -> Iterator[list[str]]:
        """Watch a block. At its end, the list that is yielded gets what the user should know."""
        if self._first is None:
            self._first = self._fingerprints()
        for what, bound in [
            *((self._study.describe(name), bound) for name, bound in cell.inputs.items()),
            *((f"the method {name!r}", bound) for name, bound in cell.methods.items()),
        ]:
            if self._calls[what] < _CALLS_WATCHED and not isinstance(bound.function, LocalMethod):
                bound.function = self._watched(what, bound, bound.function)
        captured, shared = self._generator_states(), global_random_state(self._uses_random)
        cautions: list[str] = []
        began = perf_counter()
        yield cautions
        self._seconds_running += perf_counter() - began
        if self._generator_states() != captured:
            raise UsageError(
                "a function of the study draws from a random generator that it captured, so "
                "workers would repeat each other's numbers; declare an argument rng and draw "
                "from that"
            )
        if global_random_state(self._uses_random) != shared:
            cautions += map(
                _global_draws_warning, sorted(self._using_global_rng) or ["a function of the study"]
            )
            if not self._using_global_rng:
                self._calls.clear()
        cautions += [
            _state_warning(self._study.describe(name), [])
            for name, key in cell.setup_keys.items()
            if cell.setups.has_changed(key)
        ]
        self._blocks += 1
        if self._blocks == 1 or self._seconds_looking < self._seconds_running / 100:
            cautions += self._kept_state(self._first)

    def _watched(self, what: str, bound: Bound, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function, to notice global random draws in its first few calls."""

        def call(*arguments: Any, **more: Any) -> Any:
            """Call the function and record any global draw. After a few calls, unwrap it."""
            self._calls[what] += 1
            if self._calls[what] >= _CALLS_WATCHED:
                bound.function = function
            before = global_random_state(self._uses_random)
            try:
                return function(*arguments, **more)
            finally:
                if global_random_state(self._uses_random) != before:
                    self._using_global_rng.add(what)

        return call

    def _generator_states(self) -> list[bytes]:
        """Return the state of each generator that the study has captured."""
        return [
            pickle.dumps(g.bit_generator.state if isinstance(g, np.random.Generator) else g)
            for g in self._generators
        ]

    def _fingerprints(self) -> dict[str, Fingerprint]:
        """Return a fingerprint of each of the study's functions and labelled objects."""
        study, began = self._study, perf_counter()
        parts: dict[str, Any] = {self._study.describe(name): f for name, f in study.inputs.items()}
        parts |= {f"the method {name!r}": method for name, method in study.methods.items()}
        for name, factor in study.factors.items():
            if factor.labelled:
                parts[f"an object behind the factor {name}"] = list(factor.levels.values())
        arrays: ArrayDigests = {}
        found = {what: Fingerprint(value, arrays) for what, value in parts.items()}
        self._seconds_looking += perf_counter() - began
        return found

    def _kept_state(self, first: dict[str, Fingerprint]) -> Iterator[str]:
        """Yield a warning for each part whose fingerprint is no longer the `first`."""
        for what, now in self._fingerprints().items():
            if now.digest != first[what].digest:
                names = [
                    x for x, digest in now.values.items() if first[what].values.get(x) != digest
                ]
                yield _state_warning(what, names)


def _state_warning(what: str, variables: list[str]) -> str:
    """Write the warning about a function whose state changes between calls."""
    return (
        f"{what} holds state that changes between calls"
        + (f" ({', '.join(sorted(variables)[:3])})" if variables else "")
        + ". A cache does no harm; but if results depend on that state, as they do on a warm "
        "start, they differ with the workers and after a resume. Make or copy such an object "
        "inside the function that changes it"
    )


def _global_draws_warning(what: str) -> str:
    """Write the warning about a function that draws from a global generator."""
    return (
        f"{what} draws from a global random generator. If the draws affect its results, those "
        "cannot be reproduced; declare an argument rng, and draw from that or pass it on"
    )
