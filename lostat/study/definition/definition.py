"""A study as the stages hold it: checked, with the arguments of each function known."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from lostat.core.errors import UsageError, unknown
from lostat.core.signatures import Declared, declared
from lostat.cube.format.names import common_kind, complement
from lostat.methods.local.search import LocalMethod
from lostat.study.definition.checks import (
    read_alpha,
    read_batch,
    read_confidence_level,
    read_estimands,
    read_items,
    read_text,
    whole_number,
)
from lostat.study.definition.factors import (
    Factor,
    as_list,
    check_count,
    check_name,
    read_factor,
)
from lostat.study.definition.regions import DEFAULT_POINTS, lay_points, read_region
from lostat.study.definition.scenarios import SCENARIO, Scenarios, read_scenarios
from lostat.study.definition.variants import Function, OnData, Variant, Varied, as_method
from lostat.study.definition.watching import read_watch


class Allotment(NamedTuple):
    """The methods and replications that one round of a search runs in a cell."""

    methods: frozenset[str]
    replications: range


class Definition:
    """The inside of a `Study`, whose docstring explains the arguments."""

    def __init__(
        self,
        name: str,
        *,
        factors: Mapping[str, Any] | None,
        scenarios: Any,
        region: Mapping[str, Any] | None,
        points: int | None,
        setup: Mapping[str, Function] | None,
        generate: Function,
        methods: Mapping[str, Any],
        truth: Any,
        replications: int,
        seed: int,
        estimands: Sequence[str | float] | None,
        shared: Mapping[str, Function] | None,
        where: Function | None,
        confidence_level: float,
        alpha: float | None,
        null: Function | None,
        watch: Any,
        vectorized: bool | int,
    ) -> None:
        self.factors = {k: read_factor(k, v) for k, v in read_items(factors, "factors")}
        self.scenarios = None if scenarios is None else read_scenarios(scenarios)
        self.region = read_region(region)
        if self.region and self.scenarios is not None:
            raise UsageError(
                "give scenarios or a region, whose points are scenarios; factors cross with either"
            )
        columns = [*self.columns, *(x.name for x in self.region)]
        for column in (SCENARIO, *columns) if columns else ():
            if column in self.factors:
                user = "the region uses" if self.region else "the scenarios use"
                raise UsageError(f"{column!r} cannot name a factor: {user} it")
        if self.scenarios is not None:
            self._set_scenarios(self.scenarios)
        self.set_points(points)
        # In a round of a search: by the labels of each cell to run, in the order of the factors.
        self.allotments: Mapping[tuple[str, ...], Allotment] | None = None
        self.is_later_round = False  # of a search, whose first round has checked the cube
        self.estimand_levels = None if estimands is None else read_estimands(estimands)
        self.estimands = list(self.estimand_levels.levels) if self.estimand_levels else None
        self.where, self.null = where, null
        self.batch = read_batch(vectorized)  # the replications that one call of a function gets
        if self.batch and "size" in (*self.factors, *self.columns, *(setup or ()), *(shared or ())):
            raise UsageError("in a vectorized study, 'size' is the number of data sets in a stack")
        self.watch = read_watch(watch)
        self.source: str | None = None  # the built-in name or the file that it was loaded from
        self.description: str | None = None  # the docstring there
        # The inputs of a replication, by the names under which functions declare them.
        self.inputs: dict[str, Function] = {"data": generate}
        if truth is not None:
            self.inputs["truth"] = truth if callable(truth) else _Constant(truth)
        self.setup = self._add_inputs(read_items(setup, "setup"), "setup value")
        self._add_inputs(read_items(shared, "shared"), "shared value")
        self.set_attributes(name, replications, seed, confidence_level, alpha, methods)

    def set_points(self, points: Any) -> None:
        """Set the scenarios to this many points of the region."""
        self.points: int | None = DEFAULT_POINTS if self.region and points is None else points
        if self.region:
            self._set_scenarios(lay_points(self.region, self.points))
        elif points is not None:
            raise UsageError("points needs a region, as in region={'p': (0.1, 0.9)}")

    def set_attributes(
        self,
        name: Any,
        replications: Any,
        seed: Any,
        confidence_level: Any,
        alpha: Any,
        methods: Any,
    ) -> None:
        """Check and set the attributes that a user may also assign on a `Study`."""
        self.name = read_text(name, "a study's name")
        self.replications = whole_number(replications, "replications", 1)
        self.seed = whole_number(seed, "seed", 0)
        self.confidence_level = read_confidence_level(confidence_level)
        self.alpha = read_alpha(alpha)
        self._set_methods(read_items(methods, "methods"))
        # A run may choose among these. What a cube holds beyond them has left the study.
        self.written_levels = {name: list(x.levels) for name, x in self.factors.items()}
        self.written_levels["method"] = list(self.methods)
        self._read_signatures()

    @property
    def cell_count(self) -> int:
        return math.prod(len(factor.levels) for factor in self.factors.values())

    @property
    def columns(self) -> list[str]:
        """The columns of the scenarios."""
        return self.scenarios.columns if self.scenarios else []

    @property
    def data_inputs(self) -> list[str]:
        """The inputs on which the data depend, with `data` itself."""
        return sorted(self._inputs_behind(Declared(("data",))))

    @property
    def method_settings(self) -> list[str]:
        """The names of the settings of varied methods."""
        return list(dict.fromkeys(name for x in self.variants.values() for name in x.labels))

    def cells(self) -> Iterator[dict[str, str]]:
        """Yield each cell's labels."""
        for labels in itertools.product(*(factor.levels for factor in self.factors.values())):
            yield dict(zip(self.factors, labels, strict=True))

    def settings(self, labels: Mapping[str, str]) -> dict[str, Any]:
        """Return a cell's levels, scenario columns and confidence level, by argument name."""
        found = {name: factor.levels[labels[name]] for name, factor in self.factors.items()}
        if self.scenarios is not None:
            found |= self.scenarios.rows[labels[SCENARIO]] | {SCENARIO: labels[SCENARIO]}
        return {"confidence_level": self.confidence_level} | found

    def significance_level(self, settings: Mapping[str, Any]) -> float:
        """Return the level at which a cell's tests are judged."""
        return self.alpha or complement(settings["confidence_level"])

    def with_columns(self, labels: Mapping[str, str]) -> dict[str, str]:
        """Return a cell's labels, with those of its scenario's columns."""
        return {**labels, **(self.scenarios.labels(labels[SCENARIO]) if self.scenarios else {})}

    def levels_of(self, name: str) -> Factor:
        """Return the levels of a factor, a column of the scenarios or a method's setting."""
        if name in self.factors:
            return self.factors[name]
        if self.scenarios is not None and name in self.columns:
            return self.scenarios.column(name)
        if name not in self.method_settings:
            raise unknown("factor", name, [*self.factors, *self.columns, *self.method_settings])
        variants = [x for x in self.variants.values() if name in x.labels]
        factors = [x.varied.settings[name] for x in variants]
        levels = {
            x.labels[name]: factor.levels[x.labels[name]]
            for x, factor in zip(variants, factors, strict=True)
        }
        kind = common_kind(factor.kind for factor in factors)
        return Factor(name, levels, kind, any(factor.labelled for factor in factors))

    def describe(self, name: str) -> str:
        """Name the function behind an input, as the user knows it."""
        return f"the setup value {name!r}" if name in self.setup else describe_input(name)

    def declared_through_setup(self, needs: Declared) -> set[str]:
        """Return the names that a function declares, and those that its setup values do."""
        behind = (self.input_needs[name] for name in needs.names if name in self.setup)
        return set(needs.names).union(*map(self.declared_through_setup, behind))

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
        """Return a copy with other settings.

        `factors` may also name `method`, the columns of the scenarios and methods' settings.
        """
        study = copy.copy(self)
        study.replications = whole_number(
            self.replications if replications is None else replications, "replications", 1
        )
        study.seed = whole_number(self.seed if seed is None else seed, "seed", 0)
        study.set_levels(dict(read_items(factors, "factors")))
        return study

    def at_points(self, points: Sequence[Mapping[str, Any]]) -> "Definition":
        """Return a copy whose scenarios are these points. A factor among them becomes a column.

        The random streams follow from names and labels, and so stay as they were.
        """
        study = copy.copy(self)
        study.set_rows(points)
        return study

    def set_rows(self, points: Sequence[Mapping[str, Any]]) -> None:
        """Replace the scenarios by these points, in place. See `at_points`."""
        self.factors = {name: x for name, x in self.factors.items() if name not in points[0]}
        self._set_scenarios((self.scenarios or read_scenarios(points[:1])).at(points))
        self.written_levels = {SCENARIO: []} | self.written_levels
        self._read_signatures()

    def set_levels(self, wanted: dict[str, Any]) -> None:
        """Replace the levels of factors, columns or settings, in place. See `changed`."""
        self.factors = dict(self.factors)
        if "method" in wanted:
            self._choose_methods(as_list(wanted.pop("method")))
        if self.region and wanted.keys() >= {*self.columns}:  # any point of a region can be named
            levels = [self.levels_of(x).with_levels(wanted.pop(x)).levels for x in self.columns]
            check_count(math.prod(map(len, levels)), "points")
            rows = itertools.product(*(x.values() for x in levels))
            self.set_rows([dict(zip(self.columns, row, strict=True)) for row in rows])
        # A new value in a column needs the other columns narrowed first.
        for name in sorted(wanted, key=lambda name: self._has_new_level(name, wanted[name])):
            if self.scenarios is not None and name in (SCENARIO, *self.columns):
                self._set_scenarios(
                    self.scenarios.chosen(wanted[name])
                    if name == SCENARIO
                    else self.scenarios.with_column(name, wanted[name])
                )
            elif name in self.factors:
                self.factors[name] = self.factors[name].with_levels(wanted[name])
            else:
                self._vary_again(name, wanted[name])
        self._read_signatures()

    def _set_scenarios(self, scenarios: Scenarios) -> None:
        others = {name: x for name, x in self.factors.items() if name != SCENARIO}
        self.scenarios, self.factors = scenarios, {SCENARIO: scenarios.factor()} | others

    def _has_new_level(self, name: str, wanted: Any) -> bool:
        """Tell whether a column is asked for a value that no scenario has."""
        factor = self.levels_of(name)
        return name in self.columns and not factor.with_levels(wanted).levels.keys() <= {
            *factor.levels
        }

    def _set_methods(self, given: list[tuple[Any, Any]]) -> None:
        """Check and store the methods, with one for each setting of a `vary`."""
        self.methods: dict[str, Function] = {}
        self.variants: dict[str, Variant] = {}
        for name, method in given:
            read_text(name, "a method's name")
            for each in method.variants(name) if isinstance(method, Varied) else [method]:
                label = each.name if isinstance(each, Variant) else name
                if label in self.methods:
                    raise UsageError(f"the study has the method {label!r} twice")
                if isinstance(each, Variant):
                    self.variants[label], each = each, each.method()
                self.methods[label] = as_method(each)
        if not self.methods:
            raise UsageError("a study needs at least one method")

    def _choose_methods(self, names: list[Any]) -> None:
        """Keep only the methods, or the families of `vary`, with these names."""
        family = {label: variant.family for label, variant in self.variants.items()}
        for name in names:
            if name not in self.methods and name not in family.values():
                raise unknown("method", name, self.methods)
        chosen = [x for x in self.methods if x in names or family.get(x) in names]
        self._set_methods([(x, self.variants.get(x, self.methods[x])) for x in chosen])

    def _vary_again(self, setting: str, wanted: Any) -> None:
        """Give the methods that have this setting other levels of it."""
        found: dict[str, Any] = {}
        for label, method in self.methods.items():
            variant = self.variants.get(label)
            if variant is not None and setting in variant.labels:
                found |= {each.name: each for each in variant.at(setting, wanted)}
            else:
                found[label] = variant or method
        self._set_methods(list(found.items()))

    def _add_inputs(self, given: list[tuple[Any, Any]], what: str) -> dict[str, Function]:
        """Add setup or shared functions, whose names must be free, and return them."""
        for key, function in given:
            check_name(key, what)
            if key in (*self.factors, *self.columns, *self.inputs, "confidence_level"):
                raise UsageError(f"{key!r} cannot name a {what}: it is taken")
            self.inputs[key] = function
        return dict(given)

    def _inputs_behind(self, needs: Declared, path: tuple[str, ...] = ()) -> set[str]:
        """Return the inputs that a function uses, directly or through others."""
        found = set()
        for name in self.inputs.keys() & needs.names:
            if name in path:
                circle = " → ".join(map(self.describe, (*path[path.index(name) :], name)))
                raise UsageError(f"the study's functions need each other in a circle: {circle}")
            found |= {name} | self._inputs_behind(self.input_needs[name], (*path, name))
        return found

    def _check_vectorized(self) -> None:
        """Refuse a `generate` or a method that cannot work on stacks."""
        if "size" not in self.input_needs["data"].names:
            raise UsageError(
                "in a vectorized study, generate must declare size, and return that many data sets "
                "stacked on a first axis"
            )
        for name, method in self.methods.items():
            if isinstance(method, LocalMethod | OnData):
                raise UsageError(
                    f"the method {name!r} takes one data set, and a vectorized study gives it a "
                    "stack; leave vectorized out"
                )

    def _read_signatures(self) -> None:
        """Find the arguments that each function declares, and refuse unknown ones."""
        factors = [*self.columns, *self.factors]
        if "confidence_level" in factors:
            for level in self.levels_of("confidence_level").levels.values():
                read_confidence_level(level)
        settings = list(dict.fromkeys([*factors, "confidence_level"]))
        if self.scenarios is not None:
            factors.remove(SCENARIO)  # `**kwargs` takes the columns, which say the same

        def read(function: Function, what: str, offered: list[str]) -> Declared:
            return declared(function, what, offered, factors)

        offered = ["rng", *self.inputs, *settings, "replication", *["size"] * bool(self.batch)]
        before_data = ["rng", *self.setup, *settings]
        self.input_needs = {}
        for name, function in self.inputs.items():
            others = [x for x in (before_data if name in self.setup else offered) if x != name]
            self.input_needs[name] = read(function, self.describe(name), others)
        self.method_needs = {
            name: Declared(())
            if isinstance(method, LocalMethod)
            else read(method, f"the method {name!r}", offered)
            for name, method in self.methods.items()
        }
        self._inputs_behind(Declared(tuple(self.inputs)))
        if self.batch:
            self._check_vectorized()
        self.where_needs = self.null_needs = Declared(())
        if self.where is not None:
            self.where_needs = read(self.where, "where", [*settings, "method"])
        if self.null is not None:
            self.null_needs = read(
                self.null, "null", settings + ["estimand"] * bool(self.estimands)
            )
        of_truth = set(self.input_needs.get("truth", Declared(())).names)
        # Whether each replication has its own truth, or else whether a worker must compute it.
        self.truth_varies = not of_truth <= {*settings, *self.setup}
        self.truth_needs_setup = not self.truth_varies and not of_truth.isdisjoint(self.setup)


class _Constant:
    """A function that returns one value, for a truth that is given as a constant."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def describe_input(name: str) -> str:
    """Name the function behind an input, as the user knows it."""
    return {"data": "generate", "truth": "truth"}.get(name, f"the shared value {name!r}")
