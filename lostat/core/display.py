"""How tables look in HTML: in a notebook, and in the report."""

from collections.abc import Mapping
from html import escape

# Colours are left to the page, so that a dark theme works.
TABLE_STYLE = """
table.lostat { border-collapse: collapse; font-variant-numeric: tabular-nums;
  border-top: 2px solid; border-bottom: 2px solid; table-layout: auto; }
table.lostat caption { caption-side: top; text-align: left; font-weight: 600; color: inherit; }
table.lostat th, table.lostat td { padding: 0.15em 0.6em; text-align: right; vertical-align: top; }
table.lostat td { white-space: nowrap; }
table.lostat thead { border-bottom: 1px solid; }
table.lostat thead th { vertical-align: bottom; }
table.lostat .label { text-align: left; white-space: normal; }
table.lostat .long { min-width: 14em; }
table.lostat tbody th { font-weight: normal; }
table.lostat .span { text-align: center; border-bottom: 1px solid #8886; }
table.lostat tr.group { border-top: 1px solid #8886; }
table.lostat small { opacity: 0.75; }
table.lostat sup { display: inline-block; width: 0.7em; text-align: left; line-height: 0; }
table.lostat .liberal { background: #d55e0026; }
table.lostat .conservative { background: #0072b21c; }
"""


def facts_html(facts: Mapping[str, object]) -> str:
    """Return a table with a name and a value in each row."""
    rows = "".join(
        f'<tr><th class="label">{escape(name)}</th><td class="label">{escape(str(value))}</td></tr>'
        for name, value in facts.items()
    )
    return f'<table class="lostat"><tbody>{rows}</tbody></table>'
