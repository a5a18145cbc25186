"""Finding the globals, modules and libraries that a function uses, directly or not."""

import importlib
import importlib.util
import sys
import types
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

from lostat.study.capture import strings
from lostat.study.capture.bytecode import Chain, Import, uses
from lostat.study.capture.origins import is_installed, is_library, is_users_file

Namespace = dict[str, Any]  # a module's globals

_ANY_GLOBAL = frozenset({"eval", "exec", "globals"})
_ANY_GLOBAL_BY_ATTRIBUTE = frozenset({"__globals__", "f_globals"})
_ANY_MODULE = frozenset({"__import__", "import_module", "run_module", "run_path", "exec"}) | {
    "spec_from_file_location"
}
_NOTEBOOKS_OWN = frozenset({"In", "Out", "exit", "get_ipython", "open", "quit"})
# A study and its results often stand beside the functions, and are no input to them.
_NO_INPUTS = frozenset({"Study", "Definition", "Cube"})


class Reach:
    """The globals, modules, libraries and strings that some functions use."""

    def __init__(self) -> None:
        self.namespaces: dict[int, Namespace] = {}  # the user's modules, by id
        self.names: dict[int, set[str]] = {}  # what is reached in each
        self.homes: dict[int, Namespace] = {}  # those among them whose code runs
        self.partly_read: dict[int, Namespace] = {}  # those that count by their attributes
        self.libraries: set[str] = set()
        self.versions: dict[str, str] = {}  # of R and its packages
        self.lostats: list[Any] = []  # lostat's own functions and classes
        self.texts: set[str] = set()
        self.evaluates = False  # any string may be code
        self.importers: set[str] = set()  # the files that import a module by a string

    @property
    def is_loose(self) -> bool:
        """Whether the code builds or evaluates expressions, so any string may name a global."""
        return self.evaluates or strings.builds_code(self.texts)

    def note(self, namespace: Namespace, names: Iterable[str] = ()) -> None:
        """Record that these globals of a module are used."""
        self.namespaces[id(namespace)] = namespace
        self.names.setdefault(id(namespace), set()).update(names)

    def absorb(self, other: "Reach") -> None:
        """Add what other functions use, so that it is sent to the workers too."""
        for key, namespace in other.namespaces.items():
            self.note(namespace, other.names[key])
        self.homes |= other.homes
        self.libraries |= other.libraries
        self.texts |= other.texts

    def note_library(self, name: Any, value: Any = None) -> None:
        """Record that a library is used and, for lostat, which of its objects."""
        self.libraries.add(top := str(name).partition(".")[0])
        if top == "lostat" and value is not None:
            self.lostats.append(value)

    def of_function(self, function: Any) -> Iterator[tuple[str, Any]]:
        """Yield the variables, globals and imports that a function uses, each with its name."""
        code, namespace = function.__code__, function.__globals__
        used = uses(code)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the enclosing function has not assigned it
                yield name, self._narrowed(cell.cell_contents, used.locals.get(name, [()]))
        if is_library(namespace):
            return
        self.homes[id(namespace)] = namespace
        self.note(namespace, [code.co_name] if namespace.get(code.co_name) is function else [])
        for name in sorted(used.globals.keys() & namespace.keys()):
            if not _is_dunder(name):
                self.note(namespace, [name])
                yield name, self._narrowed(namespace[name], used.globals[name])
        for statement in used.imports:
            yield statement.module, self._imported(statement, namespace)
        self.evaluates |= not strings.EVALUATORS.isdisjoint(used.names)
        through_sys = {"modules", "sys"} <= used.names
        builtins = used.globals.keys() - namespace.keys()
        if through_sys or _ANY_GLOBAL & builtins or _ANY_GLOBAL_BY_ATTRIBUTE & used.names:
            yield from self.whole(namespace)
        extends_path = bool(used.imports) and {"path", "sys"} <= used.names
        if through_sys or extends_path or _ANY_MODULE & used.names:
            self.importers.add(namespace.get("__file__") or "notebook")

    def whole(self, namespace: Namespace) -> list[tuple[str, Any]]:
        """Return all of a module's globals, for code that may use any of them."""
        names = [name for name in namespace if name == "__getattr__" or not _is_dunder(name)]
        if "get_ipython" in namespace:
            names = [name for name in names if not _is_history(name)]
        return self.globals_named(namespace, names)

    def globals_named(self, namespace: Namespace, names: Iterable[str]) -> list[tuple[str, Any]]:
        """Record as used, and return, those of these globals that exist and can affect results."""
        found = [(name, namespace[name]) for name in sorted(namespace.keys() & set(names))]
        found = [(name, value) for name, value in found if not _is_no_input(value)]
        self.note(namespace, [name for name, _ in found])
        return found

    def named_by_strings(self) -> list[tuple[str, Any]]:
        """Return the globals that the strings met so far name, and that nothing else reaches."""
        names = strings.named_in(self.texts, loosely=self.is_loose)
        found = []
        for key, namespace in self.homes.items():
            wanted = set(names)
            if self.libraries & strings.FORMULA_LIBRARIES:  # the formula may come from a file
                wanted |= {x for x in strings.FORMULA_FUNCTIONS if callable(namespace.get(x))}
            found += self.globals_named(namespace, wanted - self.names[key])
        if self.partly_read:
            attributes = strings.attributes_in(self.texts, loosely=self.is_loose)
            for key, namespace in self.partly_read.items():
                found += self.globals_named(namespace, attributes - self.names[key])
        return found

    def _narrowed(self, value: Any, chains: Collection[Chain]) -> Any:
        """Replace a user's module by the attributes that are read from it."""
        if not isinstance(value, types.ModuleType):
            return value
        namespace = vars(value)
        if is_library(namespace):
            if value.__name__.partition(".")[0] == "lostat":
                self.lostats += [_follow(value, chain) for chain in chains]
            return value
        if any(not chain or chain[0] not in namespace for chain in chains):
            return value
        heads = sorted({chain[0] for chain in chains})
        self.note(namespace, heads)
        self.partly_read[id(namespace)] = namespace
        return [
            (head, self._narrowed(namespace[head], [x[1:] for x in chains if x[0] == head]))
            for head in heads
            if not _is_dunder(head)
        ]

    def _imported(self, statement: Import, namespace: Namespace) -> Any:
        """Run an import of the user's own code. A library is only noted."""
        try:
            dotted = "." * statement.level + statement.module
            name = importlib.util.resolve_name(dotted, namespace.get("__package__"))
            top = name.partition(".")[0]
            if (is_users := _is_users_package(top)) is None:
                return None
            if not is_users and top != "lostat":
                self.note_library(top)
                return top
            module = __import__(name, fromlist=statement.names or ())
        except Exception:  # the function will meet the same, and that is then its failure
            return None
        if not is_library(inner := vars(sys.modules[name])):
            self.note(inner)
        return self._narrowed(module, statement.chains)


def _is_users_package(top: str) -> bool | None:
    """Tell, without importing it, whether a package is the user's. None if absent."""
    if top in sys.modules:
        return not is_library(vars(sys.modules[top]))
    if (spec := importlib.util.find_spec(top)) is None:
        return None
    if spec.origin is None:  # a folder with no __init__.py
        return not all(is_installed(x, top) for x in spec.submodule_search_locations or ())
    return is_users_file(spec.origin, top)


def _follow(value: Any, chain: Chain) -> Any:
    """Read a chain of attributes from a module, for as long as each is a module."""
    for name in chain:
        if isinstance(value, types.ModuleType):
            value = getattr(value, name, None)
    return value


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _is_history(name: str) -> bool:
    """Tell whether IPython made a global, as it does for each cell's input and output."""
    if name in _NOTEBOOKS_OWN:
        return True
    return name[0] == "_" and name.strip("_0123456789") in ("", "i", "ii", "iii", "ih", "oh", "dh")


def _is_no_input(value: Any) -> bool:
    """Tell whether a value is an object of lostat's on which no result can depend."""
    return type(value).__name__ in _NO_INPUTS and type(value).__module__.startswith("lostat.")
