"""Keeping a user's label as text in each format, unless it is marked as mathematics."""

import html
import re
import unicodedata
from collections.abc import Callable, Iterable

NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|inf)", re.ASCII)

_LATEX = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},  # after the \\ that ends a row, these would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≠": r"$\ne$",
    "∞": r"$\infty$",
    "±": r"$\pm$",
    "†": r"$\dagger$",
    "‡": r"$\ddagger$",
    "√": r"$\surd$",
    "≈": r"$\approx$",
    **{c: f"$_{i}$" for i, c in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{c: f"$^{i}$" for i, c in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{
        c: "$\\" + (str.title if c.isupper() else str.lower)(name).replace("amda", "ambda") + "$"
        for c in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
        for name in unicodedata.name(c).split()[-1:]
    },
}


class Mixed(str):
    """A text with LaTeX mathematics. `parts` alternates words and mathematics."""

    parts: list[str]


def with_maths(text: str) -> str:
    """Take what lies between dollar signs for mathematics."""
    return _mixed(re.split(r"(?<!\\)\$(.+?)(?<!\\)\$", text))


def joined(separator: str, texts: Iterable[str]) -> str:
    """Join texts like `str.join`, keeping track of which parts are LaTeX mathematics."""
    parts = [""]
    for number, text in enumerate(texts):
        first, *rest = text.parts if isinstance(text, Mixed) else [text]
        parts[-1] += separator * bool(number) + first
        parts += rest
    return _mixed(parts)


def seen_length(text: str) -> int:
    """Return a text's printed length, counting each LaTeX command as one letter."""
    if not isinstance(text, Mixed):
        return len(text)
    return len(re.sub(r"[{}^_$]", "", re.sub(r"\\[a-zA-Z]+", "x", text)))


def _mixed(parts: list[str]) -> str:
    """Join alternating words and mathematics into one text."""
    if len(parts) == 1:
        return parts[0]
    text = Mixed("".join(f"${part}$" if i % 2 else part for i, part in enumerate(parts)))
    text.parts = parts
    return text


def _around_maths(text: Mixed, escape: Callable[[str], str]) -> str:
    """Escape the words of a text, and leave its mathematics alone."""
    return "".join(f"${part}$" if i % 2 else escape(part) for i, part in enumerate(text.parts))


def for_terminal(text: str) -> str:
    """Put a label on one line, and spell out characters that a terminal would obey."""
    if text.isprintable():
        return text
    text = re.sub(r"\s", " ", text)
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def for_html(text: str) -> str:
    return html.escape(for_terminal(text))


def for_markdown(text: str) -> str:
    """Escape a text for Markdown, with entities where some dialects ignore a backslash."""
    if isinstance(text, Mixed):  # a bar would end the cell, and < open a tag
        safe = [x.replace("|", r"\vert ").replace("<", r"\lt ") for x in text.parts]
        text = _mixed([safe[i] if i % 2 else x for i, x in enumerate(text.parts)])
        assert isinstance(text, Mixed)
        return _around_maths(text, for_markdown)
    text = html.escape(for_terminal(text), quote=False)
    text = re.sub(r"[\\`*_\[\]|]", r"\\\g<0>", text)
    return re.sub(r"[~$^]", lambda found: f"&#{ord(found[0])};", text)


def for_latex(text: str) -> str:
    if isinstance(text, Mixed):
        return _around_maths(text, for_latex)
    if text.startswith("-") and NUMBER.fullmatch(text):
        return r"$-\infty$" if text == "-inf" else f"${text}$".replace("e", r"\mathrm{e}")
    text = "".join(_LATEX.get(c, c) for c in for_terminal(text))
    return re.sub(r"-(?=-)", "-{}", text)


def for_spreadsheet(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky and not NUMBER.fullmatch(text) else text


def for_plot(text: str) -> str:
    """Keep matplotlib from reading a pair of dollar signs as mathematics."""
    return _around_maths(text, for_plot) if isinstance(text, Mixed) else text.replace("$", r"\$")
