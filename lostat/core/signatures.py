"""Which arguments a user's function declares."""

import inspect
from collections.abc import Callable, Collection
from difflib import get_close_matches
from typing import Any, NamedTuple

from lostat.core.errors import UsageError


class Declared(NamedTuple):
    """The names that a function receives. The first `positional` of them go by position."""

    names: tuple[str, ...]
    positional: int = 0


def declared(
    function: Callable[..., Any], what: str, offered: Collection[str], factors: Collection[str]
) -> Declared:
    """Return the `offered` names that a function takes; raise if it requires any other.

    A function with `**kwargs` also gets the `factors` that it does not name.
    """
    if not callable(function):
        raise UsageError(f"{what} must be a function; got {function!r}")
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise UsageError(f"{what} does not show its arguments; wrap it in a lambda") from None
    bound = getattr(function, "keywords", None) or {}  # functools.partial has fixed these
    names, positional = [], 0
    for name, parameter in parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            names += [f for f in factors if f not in parameters and f not in bound]
        elif parameter.kind is parameter.VAR_POSITIONAL or name in bound:
            continue
        elif name in offered:
            names.append(name)
            positional += parameter.kind is parameter.POSITIONAL_ONLY
        elif parameter.default is parameter.empty:
            close = get_close_matches(name, offered, n=1)
            raise UsageError(
                f"{what} needs an argument {name!r}, which the study cannot give it"
                + (f" (did you mean {close[0]!r}?)" if close else "")
                + f"; it may declare {', '.join(offered) or 'nothing'}"
            )
    return Declared(tuple(names), positional)


def declares(function: Callable[..., Any], name: str) -> bool:
    """Tell whether a function has a parameter of this name."""
    plain = getattr(function, "__func__", function)
    if inspect.isfunction(plain) and not hasattr(plain, "__wrapped__"):
        code = plain.__code__  # twenty times quicker than a signature
        return name in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    try:
        return name in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
