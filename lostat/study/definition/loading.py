"""Reading a study, or any other object, from a user's Python file."""

import sys
import traceback
import types
from pathlib import Path
from typing import Any, TypeVar

from lostat.core.errors import UsageError, unknown
from lostat.study.definition.conditions import describe

T = TypeVar("T")


def names_a_file(reference: str) -> bool:
    """Tell `file.py` and `file.py:name` from a built-in name."""
    return reference.endswith(".py") or reference.rpartition(":")[0].endswith(".py")


def split_reference(reference: str) -> tuple[Path, str | None]:
    """Return the file, as an absolute path, and the name in it if one is given."""
    file, name = (reference, None) if reference.endswith(".py") else reference.rsplit(":", 1)
    return Path(file).expanduser().absolute(), name


def load_from_file(reference: str, kind: type[T]) -> T:
    """Run `file.py` or `file.py:name`, and return its object of this type.

    With no name, that is the only one, or the one named after the type, such as `study`.
    """
    path, name = split_reference(reference)
    found = {key: value for key, value in _run(path).items() if isinstance(value, kind)}
    usual = kind.__name__.lower()
    if name is not None and name not in found:
        raise unknown(f"{kind.__name__} in {path.name} named", name, found)
    if name is not None or usual in found:
        return found[name or usual]
    if not found:
        raise UsageError(f"{path.name} defines no lostat.{kind.__name__}")
    if len(set(map(id, found.values()))) > 1:
        choices = ", ".join(f"{path.name}:{key}" for key in found)
        raise UsageError(f"{path.name} defines more than one {kind.__name__}; name one: {choices}")
    return next(iter(found.values()))


def _run(path: Path) -> dict[str, Any]:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    # The name is not the file's, which might be that of a library.
    module = sys.modules["lostat_user_file"] = types.ModuleType("lostat_user_file")
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise UsageError(_explain(error, path)) from error
    return vars(module)


def _explain(error: BaseException, path: Path) -> str:
    """Say what went wrong, at the last line of the user's own files that led to it."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{Path(error.filename).name}, line {error.lineno}: SyntaxError: {error.msg}"
    place = path.name
    for frame in traceback.extract_tb(error.__traceback__):
        if Path(frame.filename).parent == path.parent:
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
    return f"{place}: {error if isinstance(error, UsageError) else describe(error)}"
