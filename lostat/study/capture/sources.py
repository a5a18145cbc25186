"""What only the text of a user's files can tell: the order of dicts, and imports by a string."""

import ast
import functools
import hashlib
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lostat.study.capture.origins import is_library


class Writing(NamedTuple):
    """The keys of each dict that is written out in some source, and whether that uses sets."""

    dicts: frozenset[frozenset[str]]  # the keys of each dict that is written out
    has_sets: bool


def writing_near(namespaces: Iterable[Mapping[str, Any]]) -> Writing:
    """Scan these modules, and the user's others in their folders, for dict keys and sets."""
    texts: list[str | bytes] = []
    folders = set()
    for namespace in namespaces:
        if namespace.get("__file__"):
            folders.add(str(Path(namespace["__file__"]).parent))
            texts.append(_read(namespace["__file__"]))
        elif "_ih" in namespace:  # the cells of a notebook
            folders.add(str(Path.cwd()))
            texts += namespace["_ih"]
    for module in list(sys.modules.values()):
        namespace = getattr(module, "__dict__", {})
        file = namespace.get("__file__")
        if isinstance(file, str) and file.startswith(tuple(folders)) and not is_library(namespace):
            texts.append(_read(file))
    found = [_writing(text) for text in texts]
    written = frozenset().union(*(writing.dicts for writing in found))
    return Writing(written, not any(texts) or any(writing.has_sets for writing in found))


def _read(file: str) -> bytes:
    """Return a file's bytes, which `ast.parse` decodes as an import would. Empty if unreadable."""
    try:
        return Path(file).read_bytes()
    except OSError:
        return b""


@functools.lru_cache(1024)
def _writing(text: str | bytes) -> Writing:
    """Return the `Writing` of one file's source."""
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError):
        return Writing(frozenset(), False)
    dicts: set[frozenset[Any]] = set()
    for node in nodes:
        if isinstance(node, ast.Dict):
            dicts.add(frozenset(getattr(key, "value", None) for key in node.keys))
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "dict":
            dicts.add(frozenset(keyword.arg for keyword in node.keywords))
    return Writing(frozenset(dicts), any(map(_makes_a_set, nodes)))


def _makes_a_set(node: ast.AST) -> bool:
    """Tell whether an expression may give a set, as `a.keys() | b.keys()` does."""
    if isinstance(node, ast.BinOp):  # as in `a.keys() | b.keys()`
        calls = [getattr(side, "func", None) for side in (node.left, node.right)]
        return any(getattr(call, "attr", None) in ("keys", "items") for call in calls)
    is_named = isinstance(node, ast.Name) and node.id in ("set", "frozenset")
    return is_named or isinstance(node, ast.Set | ast.SetComp)


def files_beside(file: str, named: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yield the name and digest of each other module that an import by a string could find."""
    folder = Path(file).parent
    found = [path for path in folder.glob("*.py") if path != Path(file)]
    for inner in filter(Path.is_dir, folder.iterdir()):
        if inner.name in named or (inner / "__init__.py").is_file():
            found += inner.rglob("*.py")
    for path in sorted(found):
        yield path.relative_to(folder).as_posix(), _digest_of_source(_read(str(path)))


@functools.lru_cache(1024)
def _digest_of_source(text: bytes) -> str:
    """Return a digest of source code that ignores comments, docstrings and layout."""
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):
        return "unreadable"
    for node in ast.walk(tree):
        can_have_docstring = isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef)
        if can_have_docstring and ast.get_docstring(node) is not None:  # type: ignore[arg-type]
            del node.body[0]  # type: ignore[attr-defined]
    return hashlib.blake2b(ast.dump(tree).encode(), digest_size=16).hexdigest()
