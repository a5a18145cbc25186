"""A study as the stages hold it: checked, with the arguments of each function known."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

from lostat.core.errors import UsageError, unknown
from lostat.core.signatures import Declared, declared
from lostat.methods.local.search import LocalMethod
from lostat.study.definition.factors import as_list, check_name, read_factor
from lostat.study.definition.watching import read_watch

Function = Callable[..., Any]


class Definition:
    """The inside of a `Study`, whose docstring explains the arguments."""

    def __init__(
        self,
        name: str,
        *,
        factors: Mapping[str, Any] | None,
        generate: Function,
        methods: Mapping[str, Function],
        truth: Any,
        replications: int,
        seed: int,
        estimands: Sequence[str] | None,
        shared: Mapping[str, Function] | None,
        where: Function | None,
        confidence_level: float,
        null: Function | None,
        watch: Any = None,
    ) -> None:
        self.set_settings(name, replications, seed, confidence_level, methods)
        self.factors = {k: read_factor(k, v) for k, v in _items(factors, "factors")}
        self.estimands = None if estimands is None else _estimands(estimands)
        self.where, self.null = where, null
        self.watch = read_watch(watch)
        self.source: str | None = None  # the built-in name or the file that it was loaded from
        # The inputs of a replication, by the names under which functions declare them.
        self.inputs: dict[str, Function] = {"data": generate}
        if truth is not None:
            self.inputs["truth"] = truth if callable(truth) else _Constant(truth)
        for key, function in _items(shared, "shared"):
            check_name(key, "shared value")
            if key in self.factors or key == "confidence_level":
                raise UsageError(f"{key!r} cannot name a shared value: it is taken")
            self.inputs[key] = function
        self.read_signatures()

    def set_settings(
        self, name: Any, replications: Any, seed: Any, confidence_level: Any, methods: Any
    ) -> None:
        self.name = _text(name, "a study's name")
        self.replications = whole_number(replications, "replications", 1)
        self.seed = whole_number(seed, "seed", 0)
        self.confidence_level = _level(confidence_level)
        self.methods = {_text(k, "a method's name"): v for k, v in _items(methods, "methods")}
        if not self.methods:
            raise UsageError("a study needs at least one method")

    def with_settings(self, *settings: Any) -> "Definition":
        """Return a copy with the attributes that a user may assign on a `Study`."""
        study = copy.copy(self)
        study.set_settings(*settings)
        study.read_signatures()
        return study

    @property
    def cell_count(self) -> int:
        return math.prod(len(factor.levels) for factor in self.factors.values())

    @property
    def truth_varies(self) -> bool:
        """Whether each replication has its own truth."""
        varying = {"rng", *self.inputs}
        return "truth" in self.inputs and not varying.isdisjoint(self.input_needs["truth"].names)

    def cells(self) -> Iterator[dict[str, str]]:
        """Yield each cell's labels."""
        for labels in itertools.product(*(factor.levels for factor in self.factors.values())):
            yield dict(zip(self.factors, labels, strict=True))

    def settings(self, labels: Mapping[str, str]) -> dict[str, Any]:
        """Return what functions may declare that is the same throughout a cell."""
        levels = {name: factor.levels[labels[name]] for name, factor in self.factors.items()}
        return {"confidence_level": self.confidence_level} | levels

    def _inputs_behind(self, needs: Declared, path: tuple[str, ...] = ()) -> set[str]:
        """Return the inputs that a function uses, directly or through others."""
        found = set()
        for name in self.inputs.keys() & needs.names:
            if name in path:
                circle = " → ".join(map(describe_input, (*path[path.index(name) :], name)))
                raise UsageError(f"the study's functions need each other in a circle: {circle}")
            found |= {name} | self._inputs_behind(self.input_needs[name], (*path, name))
        return found

    def inputs_used_by(self, method: str) -> set[str]:
        """Return the inputs on which a method's results depend. Data and truth always count."""
        names = ("data", "truth", *self.method_needs[method].names)
        return {"truth"} | self._inputs_behind(Declared(names))

    def changed(
        self,
        replications: int | None = None,
        seed: int | None = None,
        factors: Mapping[str, Any] | None = None,
    ) -> "Definition":
        """Return a copy with other settings. `factors` may also pick among the methods."""
        study = copy.copy(self)
        study.replications = whole_number(
            self.replications if replications is None else replications, "replications", 1
        )
        study.seed = whole_number(self.seed if seed is None else seed, "seed", 0)
        study.factors = dict(self.factors)
        for name, levels in _items(factors, "factors"):
            if name == "method":
                for method in as_list(levels):
                    if method not in self.methods:
                        raise unknown("method", method, self.methods)
                study.methods = {k: v for k, v in self.methods.items() if k in as_list(levels)}
            elif name in self.factors:
                study.factors[name] = self.factors[name].with_levels(levels)
            else:
                raise unknown("factor", name, self.factors)
        study.read_signatures()
        return study

    def read_signatures(self) -> None:
        if "confidence_level" in self.factors:
            for level in self.factors["confidence_level"].levels.values():
                _level(level)
        settings = list(dict.fromkeys([*self.factors, "confidence_level"]))
        offered = ["rng", *self.inputs, *settings]
        self.input_needs = {
            name: declared(f, describe_input(name), [x for x in offered if x != name], self.factors)
            for name, f in self.inputs.items()
        }
        self.method_needs = {
            name: Declared(())
            if isinstance(method, LocalMethod)
            else declared(method, f"the method {name!r}", offered, self.factors)
            for name, method in self.methods.items()
        }
        self._inputs_behind(Declared(tuple(self.inputs)))
        self.where_needs = self.null_needs = Declared(())
        if self.where is not None:
            self.where_needs = declared(self.where, "where", [*settings, "method"], self.factors)
        if self.null is not None:
            self.null_needs = declared(self.null, "null", settings, self.factors)


class _Constant:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def describe_input(name: str) -> str:
    """Name the function behind an input, as the user knows it."""
    return {"data": "generate", "truth": "truth"}.get(name, f"the shared value {name!r}")


def whole_number(value: Any, what: str, least: int) -> int:
    """Check a count. 1e4 is one."""
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0 or value < least:
        raise UsageError(f"{what} must be a whole number, at least {least}; got {value!r}")
    return int(value)  # type: ignore[call-overload]


def _text(value: Any, what: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise UsageError(f"{what} must be a string that is not empty; got {value!r}")
    return value


def _level(value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise UsageError(f"confidence_level must lie between 0 and 1, as 0.95 does; got {value!r}")
    return float(value)


def _items(mapping: Any, what: str) -> list[tuple[Any, Any]]:
    if mapping is not None and not isinstance(mapping, Mapping):
        raise UsageError(f"{what} must be a mapping from names; got a {type(mapping).__name__}")
    return list((mapping or {}).items())


def _estimands(estimands: Any) -> list[str]:
    names = [_text(name, "an estimand's name") for name in as_list(estimands)]
    if not names or len(set(names)) < len(names):
        raise UsageError(f"estimands must be one or more different names; got {names}")
    return names
