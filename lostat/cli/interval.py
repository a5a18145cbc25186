"""Compute one confidence interval from a data file."""

import argparse
import json
import sys
import warnings
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

from lostat.cli.options import count
from lostat.cli.querying import emit
from lostat.cli.reading import FORMATS, add_reading_arguments, reading_options
from lostat.core.errors import RunError, UsageError, unknown

if TYPE_CHECKING:
    from lostat.datafile.columns import Columns

_EMPIRICAL = ("el-mean", "el-variance", "el-quantile")
_METHODS = ("multinomial-max", "weibull-location", "argmin", *_EMPIRICAL, "conditional")
_ONLY_FOR = {"q": ("el-quantile",), "calibration": _EMPIRICAL, "parameter": ("weibull-location",)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=FORMATS)
    add("--method", required=True, help=f"{', '.join(_METHODS)}, or a Model as file.py[:name]")
    add("--column", action="append", metavar="NAME", help="or its number, from 1")
    add("--x", action="append", metavar="NAME", help="a predictor")
    add("--y", metavar="NAME", help="the response")
    add("--seed", type=count, default=0, metavar="N", help="(0)")
    add("--format", choices=("table", "json"), default="table")
    add = parser.add_argument_group("the interval").add_argument
    add("--confidence-level", type=float, default=0.95, metavar="LEVEL", help="(0.95)")
    add("--alternative", choices=("two-sided", "less", "greater"), default="two-sided")
    add("--resamples", type=count, metavar="N", help="in place of the method's number")
    add("--q", type=float, help="for el-quantile (0.5)")
    add("--calibration", choices=("chi2", "f", "bartlett", "bootstrap"), help="for el-… (chi2)")
    add("--parameter", choices=("location", "scale", "shape"), help="for weibull-location")
    add = parser.add_argument_group("the audit").add_argument
    add("--audit", action="store_true", help="measure the coverage for data like these")
    add("--replications", type=count, metavar="N", help="behind each figure (500)")
    add("--workers", type=count, metavar="N", help="local processes (one a core)")
    add_reading_arguments(parser)


def execute(options: argparse.Namespace) -> None:
    from lostat.cli import interval_methods
    from lostat.datafile.columns import read_columns
    from lostat.datafile.rows import Hints
    from lostat.report.escaping import for_terminal
    from lostat.study.definition.conditions import describe

    columns = read_columns(options.file, Hints(_wanted(options), **reading_options(options)))
    data = _as_data(columns, options)
    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", RuntimeWarning)
            method = interval_methods.choose(options)
            result = method.compute(data, rng=options.seed)
            fields = _fields(result, columns, options)
            notes = [*result.notes, *(str(warning.message) for warning in warned)]
            audit = interval_methods.audit(method, data, options) if options.audit else None
    except (UsageError, RunError):
        raise
    except Exception as error:  # the data do not suit the method, or the user's model is wrong
        cause = error if isinstance(error, ValueError) else describe(error)
        raise UsageError(f"{options.method} cannot give an interval: {cause}") from error
    fields["notes"] = list(dict.fromkeys([*columns.notes, *notes]))
    if options.format == "json":
        emit(_as_json(fields, audit))
    else:
        emit("".join(f"{for_terminal(line)}\n" for line in _lines(fields, method.target, columns)))
        emit("" if audit is None else f"\n{audit!r}\n")
    for note in fields["notes"]:
        print(f"lostat: {for_terminal(note)}", file=sys.stderr)


def _wanted(options: argparse.Namespace) -> tuple[str, ...]:
    """Check that the options suit the method, and return the columns to read."""
    from lostat.study.definition.loading import names_a_file

    name, own = options.method, names_a_file(options.method)
    if name not in _METHODS and not own:
        raise unknown("method", name, [*_METHODS, "file.py"])
    for option, methods in _ONLY_FOR.items():
        if getattr(options, option) is not None and name not in methods:
            raise UsageError(f"--{option} is for {', '.join(methods)} only")
    if not options.audit and (options.replications, options.workers) != (None, None):
        raise UsageError("--replications and --workers are for --audit only")
    if options.seed < 0:
        raise UsageError(f"--seed must be 0 or more; got {options.seed}")
    x, columns = options.x or [], options.column or []
    if columns and (x or options.y):
        raise UsageError("give either --column, or --x and --y")
    if name == "argmin" and not (x or options.y or columns):
        return "x", "y"
    if name == "argmin" and (len(x) != 1 or not options.y):
        raise UsageError("argmin needs one --x and one --y")
    if x and not (options.y and (own or name in ("argmin", "conditional"))):
        raise UsageError("--x needs --y, and the method argmin, conditional or a Model")
    if len(columns) > 1 and not own:
        raise UsageError(f"{name} takes one --column")
    return (*x, options.y) if options.y else tuple(columns)


def _as_data(columns: "Columns", options: argparse.Namespace) -> Any:
    values = columns.values
    if options.x or options.method == "argmin":
        return values[:, 0].copy() if values.shape[1] == 2 else values[:, :-1], values[:, -1].copy()
    if options.method == "multinomial-max":
        for row, value in zip(columns.rows, values[:, 0], strict=True):
            if value < 0 or value % 1:
                raise UsageError(f"row {row:,} holds {value:.15g}, which is not a count")
    return values[:, 0] if values.shape[1] == 1 else values


def _fields(result: Any, columns: "Columns", options: argparse.Namespace) -> dict[str, Any]:
    import numpy as np

    low, high = result.confidence_interval.low, result.confidence_interval.high
    found = {"estimate": result.estimate, "low": low, "high": high}
    if hasattr(result, "bootstrap_interval"):
        found["bootstrap_low"], found["bootstrap_high"] = result.bootstrap_interval
    fields: dict[str, Any] = {name: np.asarray(x, float).tolist() for name, x in found.items()}
    if np.ndim(low):
        fields["coefficients"] = ["intercept", *columns.names[:-1]]
    counts = options.method == "multinomial-max"
    return fields | {
        "n": int(columns.values.sum()) if counts else len(columns.rows),
        "rows": len(columns.rows),
        "missing": len(columns.missing),
        "columns": columns.names,
        "method": options.method,
        "confidence_level": options.confidence_level,
        "alternative": options.alternative,
        "seed": options.seed,
    }


def _as_json(fields: dict[str, Any], audit: Any) -> str:
    from lostat.report.formats import json_ready

    if audit is not None:
        fields = fields | {"audit": audit.summary().to_dataframe().to_dict("index")}
    return json.dumps(json_ready(fields), allow_nan=False) + "\n"


def _lines(fields: dict[str, Any], target: str, columns: "Columns") -> list[str]:
    def shown(estimate: float, low: float, high: float) -> str:
        digits = 6  # more, where the limits would otherwise look the same
        while digits < 17 and 0 < high - low < abs(estimate) * 10.0 ** (3 - digits):
            digits += 1
        return f"{estimate:.{digits}g}  [{low:.{digits}g}, {high:.{digits}g}]"

    numbers = [fields[name] for name in ("estimate", "low", "high")]
    if "coefficients" in fields:
        target = "each coefficient"
        rows = [
            (x, shown(*three)) for x, *three in zip(fields["coefficients"], *numbers, strict=True)
        ]
    else:
        rows = [(fields["method"], shown(*numbers))]
    if "bootstrap_low" in fields:
        limits = fields["bootstrap_low"], fields["bootstrap_high"]
        rows.append(("plain bootstrap", shown(fields["estimate"], *limits)))
    width, missing = max(len(name) for name, _ in rows), columns.missing
    skipped = ", ".join(map(str, missing[:5])) + ", …" * (len(missing) > 5)
    return [
        f"Estimate and {100 * fields['confidence_level']:g}% interval for {target}",
        *(f"  {name:<{width}}  {text}" for name, text in rows),
        f"n = {fields['n']:,}. Rows used: {fields['rows']:,}, of {' and '.join(columns.names)}. "
        f"Missing values skipped: {len(missing):,}" + f" (row {skipped})" * bool(missing) + ".",
    ]
