"""The description of a simulation study."""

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

Function = Callable[..., Any]


class Study:
    """A simulation study: how data arise, what is true, and which methods to measure.

    Each function receives, by name, whichever it declares of `rng`, `data`, `truth`,
    `confidence_level`, the shared values and the factors.

    Parameters
    ----------
    name : str
        Stored with the results.
    factors : mapping, optional
        Each factor's levels: numbers or strings, or a mapping from label to any object.
        Factors cross fully.
    generate : callable
        Returns one data set, drawn from `rng`.
    methods : mapping
        Each returns a lostat or SciPy result, or a mapping of numbers. A configured `LOCI` or
        `LOT` is a method too.
    truth : callable or number, optional
        The true value of the target.
    replications : int
        The number of data sets in each cell.
    seed : int
        Every random stream follows from it.
    estimands : sequence of str, optional
        Results and truth are then vectors along an `estimand` dimension.
    shared : mapping, optional
        Functions computed once for each replication, for the methods that declare their names.
    where : callable, optional
        Tells from the factors, and `method` if it declares that, which cells to run.
    confidence_level : float
        The nominal level. It may be a factor instead.
    null : callable, optional
        Tells from the factors in which cells a rejection rate is a size.

    Examples
    --------
    >>> Study(
    ...     name="mean",
    ...     factors={"n": [10, 30]},
    ...     generate=lambda rng, n: rng.normal(size=n),
    ...     truth=0,
    ...     methods={"mean": lambda data: {"estimate": data.mean()}},
    ... )
    <Study 'mean': 2 cells × 1 methods × 1,000 replications>
    """

    def __init__(
        self,
        name: str,
        *,
        factors: Mapping[str, Any] | None = None,
        generate: Function,
        methods: Mapping[str, Function],
        truth: Any = None,
        replications: int = 1000,
        seed: int = 0,
        estimands: Sequence[str] | None = None,
        shared: Mapping[str, Function] | None = None,
        where: Function | None = None,
        confidence_level: float = 0.95,
        null: Function | None = None,
    ) -> None:
        self.name = _text(name, "a study's name")
        self.replications = whole_number(replications, "replications", 1)
        self.seed = whole_number(seed, "seed", 0)
        self.confidence_level = _level(confidence_level)
        self.methods = {_text(k, "a method's name"): v for k, v in _items(methods, "methods")}
        if not self.methods:
            raise UsageError("a study needs at least one method")
        self._factors = {k: read_factor(k, v) for k, v in _items(factors, "factors")}
        self._estimands = None if estimands is None else _estimands(estimands)
        self._where, self._null = where, null
        self._source: str | None = None  # the built-in name or the file that it was loaded from
        # The inputs of a replication, by the names under which functions declare them.
        self._inputs: dict[str, Function] = {"data": generate}
        if truth is not None:
            self._inputs["truth"] = truth if callable(truth) else _Constant(truth)
        for key, function in _items(shared, "shared"):
            check_name(key, "shared value")
            if key in self._factors or key == "confidence_level":
                raise UsageError(f"{key!r} cannot name a shared value: it is taken")
            self._inputs[key] = function
        self._read_signatures()

    def __repr__(self) -> str:
        return (
            f"<Study {self.name!r}: {self._cell_count:,} cells × {len(self.methods)} methods × "
            f"{self.replications:,} replications>"
        )

    @property
    def factors(self) -> dict[str, Any]:
        """Each factor's levels."""
        return {
            name: dict(factor.levels) if factor.labelled else list(factor.levels.values())
            for name, factor in self._factors.items()
        }

    @property
    def _cell_count(self) -> int:
        return math.prod(len(factor.levels) for factor in self._factors.values())

    @property
    def _truth_varies(self) -> bool:
        """Whether each replication has its own truth."""
        varying = {"rng", *self._inputs}
        return "truth" in self._inputs and not varying.isdisjoint(self._input_needs["truth"].names)

    def _cells(self) -> Iterator[dict[str, str]]:
        """Yield each cell's labels."""
        for labels in itertools.product(*(factor.levels for factor in self._factors.values())):
            yield dict(zip(self._factors, labels, strict=True))

    def _settings(self, labels: Mapping[str, str]) -> dict[str, Any]:
        """Return what functions may declare that is the same throughout a cell."""
        levels = {name: factor.levels[labels[name]] for name, factor in self._factors.items()}
        return {"confidence_level": self.confidence_level} | levels

    def _inputs_behind(self, needs: Declared, path: tuple[str, ...] = ()) -> set[str]:
        """Return the inputs that a function uses, directly or through others."""
        found = set()
        for name in self._inputs.keys() & needs.names:
            if name in path:
                circle = " → ".join(map(describe_input, (*path[path.index(name) :], name)))
                raise UsageError(f"the study's functions need each other in a circle: {circle}")
            found |= {name} | self._inputs_behind(self._input_needs[name], (*path, name))
        return found

    def _inputs_used_by(self, method: str) -> set[str]:
        """Return the inputs on which a method's results depend. Data and truth always count."""
        names = ("data", "truth", *self._method_needs[method].names)
        return {"truth"} | self._inputs_behind(Declared(names))

    def _changed(
        self, replications: int | None, seed: int | None, factors: Mapping[str, Any] | None
    ) -> "Study":
        """Return a copy with other settings. `factors` may also pick among the methods."""
        study = copy.copy(self)
        study.replications = whole_number(
            self.replications if replications is None else replications, "replications", 1
        )
        study.seed = whole_number(self.seed if seed is None else seed, "seed", 0)
        study._factors = dict(self._factors)
        for name, levels in _items(factors, "factors"):
            if name == "method":
                for method in as_list(levels):
                    if method not in self.methods:
                        raise unknown("method", method, self.methods)
                study.methods = {k: v for k, v in self.methods.items() if k in as_list(levels)}
            elif name in self._factors:
                study._factors[name] = self._factors[name].with_levels(levels)
            else:
                raise unknown("factor", name, self._factors)
        study._read_signatures()
        return study

    def _read_signatures(self) -> None:
        if "confidence_level" in self._factors:
            for level in self._factors["confidence_level"].levels.values():
                _level(level)
        settings = list(dict.fromkeys([*self._factors, "confidence_level"]))
        offered = ["rng", *self._inputs, *settings]
        self._input_needs = {
            name: declared(
                f, describe_input(name), [x for x in offered if x != name], self._factors
            )
            for name, f in self._inputs.items()
        }
        self._method_needs = {
            name: Declared(())
            if isinstance(method, LocalMethod)
            else declared(method, f"the method {name!r}", offered, self._factors)
            for name, method in self.methods.items()
        }
        self._inputs_behind(Declared(tuple(self._inputs)))
        self._where_needs = self._null_needs = Declared(())
        if self._where is not None:
            self._where_needs = declared(self._where, "where", [*settings, "method"], self._factors)
        if self._null is not None:
            self._null_needs = declared(self._null, "null", settings, self._factors)


class _Constant:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def check_is_study(study: Any) -> None:
    if not isinstance(study, Study):
        raise UsageError(f"study must be a lostat.Study; got a {type(study).__name__}")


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
