"""Reading a function's bytecode: what it does, which names it loads, and what it imports."""

import bisect
import dis
import functools
import inspect
import itertools
import types
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

# The attributes that are read in a row from a name, as ("a", "f") in `helpers.a.f(x)`.
Chain = tuple[str, ...]

_SKIPPED = frozenset({"NOP", "EXTENDED_ARG"})
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_GLOBALS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_LOCALS = ("LOAD_FAST", "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")


class Import(NamedTuple):
    """An import inside a function."""

    module: str
    level: int  # the leading dots
    names: tuple[str, ...] | None  # after `import`, in the form with `from`
    chains: frozenset[Chain]  # from what the statement returns: the top package if no `from`


class Uses(NamedTuple):
    """What a function and those nested in it take from outside."""

    globals: dict[str, set[Chain]]
    locals: dict[str, set[Chain]]  # with the variables of enclosing functions
    imports: list[Import]
    names: frozenset[str]  # globals and attributes


@functools.lru_cache(4096)
def uses(code: types.CodeType) -> Uses:
    """Return the globals, variables and imports that code uses, with the attributes it reads.

    An empty chain of attributes is a use of the whole value.
    """
    bodies = [_operations(inner) for inner in _nested(code)]
    outer: dict[str, set[Chain]] = defaultdict(set)
    local: dict[str, set[Chain]] = defaultdict(set)
    for body in bodies:
        for index, op in enumerate(body):
            if op.opname in _GLOBALS:
                outer[op.argval].add(_chain(body, index))
            elif any(kind in op.opname for kind in _LOCALS):
                # From Python 3.13, one operation can handle two variables.
                *first, last = op.argval if isinstance(op.argval, tuple) else [op.argval]
                local[last].add(_chain(body, index))
                if first and op.opname.startswith("LOAD"):
                    local[first[0]].add(())
    imports = [
        _import(body, index, local)
        for body in bodies
        for index, op in enumerate(body)
        if op.opname == "IMPORT_NAME"
    ]
    names = frozenset(name for inner in _nested(code) for name in inner.co_names)
    return Uses(dict(outer), dict(local), imports, names)


@functools.lru_cache(4096)
def instructions(code: types.CodeType) -> tuple[str, tuple[Any, ...]]:
    """Return the code as text, and its constants, without line numbers or the docstring."""
    kept = _operations(code)
    offsets = [op.offset for op in kept]

    def place(offset: int) -> int:
        return bisect.bisect_left(offsets, offset)

    found: list[Any] = [inspect.getargs(code), code.co_posonlyargcount, code.co_kwonlyargcount]
    constants = []
    for op in kept:
        if op.opcode in dis.hasjrel or op.opcode in dis.hasjabs:
            found.append((op.opname, place(op.argval)))
        elif op.opcode in dis.hasconst:
            found.append(op.opname)
            constants.append(code.co_consts[op.arg or 0])
        else:
            found.append((op.opname, op.argval if isinstance(op.argval, str | tuple) else op.arg))
    for entry in getattr(dis.Bytecode(code), "exception_entries", ()):
        found.append((place(entry.start), place(entry.end), place(entry.target)))
    return repr(found), tuple(constants)


def _operations(code: types.CodeType) -> list[dis.Instruction]:
    """Return the instructions, without those that have no effect on what the code does."""
    return [op for op in dis.get_instructions(code) if op.opname not in _SKIPPED]


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield the code, and that of every function defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _chain(body: list[dis.Instruction], index: int) -> Chain:
    """Return the attributes read in turn from the value loaded at `index`, as in `a.b.c`."""
    following = itertools.islice(body, index + 1, None)
    reads = itertools.takewhile(lambda op: op.opname in _ATTRIBUTES, following)
    return tuple(op.argval for op in reads)


def _import(body: list[dis.Instruction], index: int, local: dict[str, set[Chain]]) -> Import:
    """Describe the import at `index`, with the attributes that the code reads through it."""
    level, names = body[index - 2].argval, body[index - 1].argval
    chains: set[Chain] = set()
    prefix: Chain = ()
    unbound = len(names) if names else 1
    for op in body[index + 1 :]:
        if op.opname == "IMPORT_FROM":
            prefix += (op.argval,)
        elif op.opname.startswith("STORE_"):
            name = op.argval[0] if isinstance(op.argval, tuple) else op.argval
            is_local = op.opname.startswith(("STORE_FAST", "STORE_DEREF"))
            # A variable that is never loaded may still be named in a string.
            chains |= {prefix + chain for chain in (is_local and local.get(name)) or [()]}
            prefix, unbound = (), unbound - 1
            if not unbound:
                break
    return Import(body[index].argval, level, names, frozenset(chains))
