"""Notes: what weakens a result is kept in it, and raised as a warning too."""

import inspect
import warnings

from lostat.core.errors import LostatWarning


def note(message: str) -> str:
    """Warn at the caller's own line, and return the text for the result's notes."""
    frame = inspect.currentframe()
    level = 1
    # A result that is computed when first read is reached through functools.
    while frame and frame.f_globals.get("__name__", "").startswith(("lostat.", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LostatWarning, stacklevel=level)
    return message
