"""The globals that strings name, as `scale` in "y ~ scale(age)" or `CUT` in "age > @CUT".

A library looks these up among its caller's globals, so no bytecode shows that they are used.
"""

import re
from collections.abc import Collection, Iterable

LONGEST = 100_000
# Functions to which any string may be an expression.
EVALUATORS = frozenset({"eval", "evaluate", "dmatrix", "dmatrices", "model_matrix", "Formula"})
FORMULA_LIBRARIES = frozenset({"formulaic", "lifelines", "patsy", "statsmodels"})
# A formula that lacks the user's function of one of these names gets the library's, silently.
FORMULA_FUNCTIONS = frozenset(
    {"C", "Diff", "Helmert", "I", "Poly", "Q", "Sum", "Treatment", "bs", "cc", "center", "cr"}
) | {"exp", "lag", "log", "log10", "log2", "poly", "scale", "standardize", "te"}

_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_ATTRIBUTE = re.compile(r"\. ?([^\W\d]\w*)")
_AT = re.compile(r"@ ?([^\W\d]\w*)")
_CALL = re.compile(r"(?<![\w.])[^\W\d][\w.]*\(.*", re.DOTALL)
# Such a string is a part of an expression, or a template for one.
_UNFINISHED = re.compile(r"[~@(+*:,=-]\s*$|^\s*[~+*:()]|\{\w*\}|%s")


def words(text: str) -> set[str]:
    """Return the names in a string, apart from attributes."""
    return set(_WORD.findall(text))


def named_in(texts: Iterable[str], *, loosely: bool) -> set[str]:
    """Return the names in those strings that look like code, or in all of them if `loosely`."""
    found: set[str] = set()
    for text in texts:
        if loosely or "~" in text:
            found |= words(text)
        else:
            found.update(_AT.findall(text))
            if call := _CALL.search(text):
                found |= words(call[0])
    return found


def attributes_in(texts: Collection[str], *, loosely: bool) -> set[str]:
    """Return what those strings may read from a module, as `f` in "y ~ helpers.f(x)"."""
    code = [text for text in texts if named_in([text], loosely=loosely)]
    found = {name for text in code for name in _ATTRIBUTE.findall(text)}
    # In a template such as "y ~ helpers.{}(x)", any word can follow the dot.
    return found | named_in(texts, loosely=True) if loosely else found


def builds_code(texts: Iterable[str]) -> bool:
    """Tell whether a formula or a query is put together from parts, so any string may be one."""
    return any(("~" in text or "@" in text) and _UNFINISHED.search(text) for text in texts)
