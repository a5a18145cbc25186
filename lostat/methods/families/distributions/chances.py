"""Telling that a target is a probability, such as the chance of surviving to a given time."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any


def is_chance(function: Callable[[Any], Any]) -> bool:
    """Tell whether a function of a distribution just returns a value of its `sf` or `cdf`."""

    def passes_on(chance: float) -> bool:
        """Tell whether the target returns just what a stand-in law's `sf` or `cdf` gives it."""

        def answer(time: Any) -> float:
            return chance

        try:
            return bool(function(SimpleNamespace(sf=answer, cdf=answer)) == chance)
        except Exception:  # it asks for more than the stand-in has
            return False

    return all(map(passes_on, (1e-300, 0.123456789, 1 - 1e-15)))
