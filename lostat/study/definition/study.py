"""The description of a simulation study, as a user writes it."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from lostat.core.errors import UsageError
from lostat.study.definition.definition import Definition, Function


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
    watch : sequence of paths, optional
        Files or folders whose contents count as part of the study.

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
        watch: Sequence[str | os.PathLike[str]] | None = None,
    ) -> None:
        self._checked = checked = Definition(
            name,
            factors=factors,
            generate=generate,
            methods=methods,
            truth=truth,
            replications=replications,
            seed=seed,
            estimands=estimands,
            shared=shared,
            where=where,
            confidence_level=confidence_level,
            null=null,
            watch=watch,
        )
        self.name, self.replications, self.seed = checked.name, checked.replications, checked.seed
        self.confidence_level, self.methods = checked.confidence_level, dict(checked.methods)

    def __repr__(self) -> str:
        return (
            f"<Study {self.name!r}: {self._checked.cell_count:,} cells × {len(self.methods)} "
            f"methods × {self.replications:,} replications>"
        )

    @property
    def factors(self) -> dict[str, Any]:
        """Each factor's levels."""
        return {
            name: dict(factor.levels) if factor.labelled else list(factor.levels.values())
            for name, factor in self._checked.factors.items()
        }

    def definition(self) -> Definition:
        """Return the form that the stages hold. It is internal."""
        return self._checked.with_settings(
            self.name, self.replications, self.seed, self.confidence_level, self.methods
        )


def define(study: Study | Definition) -> Definition:
    """Return what the stages hold of a study, with its attributes as they are at this moment."""
    if isinstance(study, Definition):
        return study
    if not isinstance(study, Study):
        raise UsageError(f"study must be a lostat.Study; got a {type(study).__name__}")
    return study.definition()
