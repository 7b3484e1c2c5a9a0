"""RE2 patterns for records that certainly fit their types.

They let the survey pass over most input in one scan, without parsing it. A pattern may miss a
record that fits, which then is parsed. It must never match one that would widen a column.
"""

import json
from collections.abc import Sequence
from itertools import groupby

from okmflow_plugins.reading.layout import Layout
from okmflow_plugins.reading.types import Kind, ListOf, Types

# Beyond this, RE2's automaton outgrows its cache and is slower than parsing.
_MOST_COLUMNS = 128

_INT = r"-?(?:0|[1-9]\d{0,14})"  # 15 digits stay below 2^53
_SCALARS: dict[Kind, str] = {
    "int": _INT,
    "long": r"-?(?:0|[1-9]\d{0,17}|[1-8]\d{18})",
    "float": _INT + r"(?:\.\d+)?(?:[eE][-+]?\d\d?)?",
    "bool": "true|false",
}
_GAPS = "NA|NaN|nan|null|NULL|N/A"


def csv_record(kinds: Sequence[Kind], layout: Layout) -> str | None:
    separator = r"[ \t]+" if layout.delimiter == " " else _literal(layout.delimiter)
    cells = [_csv_cell(kind, layout) for kind in kinds]
    if len(cells) <= _MOST_COLUMNS:
        row = separator.join(cells)
    else:
        # The longest run of one kind needs no counting: a row of the wrong length widens nothing.
        runs = [list(run) for _, run in groupby(cells)]
        longest = max(runs, key=len)
        if len(cells) - len(longest) > _MOST_COLUMNS // 8:
            return None
        longest[:] = [f"(?:{longest[0]}{separator})*{longest[0]}"]
        row = separator.join(cell for run in runs for cell in run)
    return row + (r"\r" if layout.newline == "\r" else r"\r?\n")


def _csv_cell(kind: Kind, layout: Layout) -> str:
    spaced = layout.delimiter == " "
    if kind == "text":
        ends = r" \t" if spaced else _literal(layout.delimiter)
        return rf'(?:[^"\r\n{ends}]{"+" if spaced else "*"}|"(?:[^"]|"")*")'
    value = "" if kind == "empty" else _GAPS
    if kind == "bool":
        value += "|True|False|TRUE|FALSE"
    if kind in _SCALARS:
        value += "|" + _SCALARS[kind].replace(r"\.", f"[{layout.decimal}]")
    quoted = f'"(?:{value}|)"'
    if (
        layout.delimiter in layout.decimal
        or layout.delimiter.isalnum()
        or layout.delimiter in "+-/"
    ):
        # Unquoted, a value that holds the delimiter is two cells.
        value = f"{_GAPS}|{_INT}" if layout.delimiter == "," and kind in ("int", "float") else ""
    if spaced:
        return f"(?:{value}|{quoted})" if value else quoted
    return f"(?:{value}|{quoted}|)"


def header_cell(name: str) -> str:
    """A cell that holds a column's name, perhaps after the byte-order mark of its file."""
    return rf'^\x{{feff}}?"?{_literal(name)}"?$'


def json_record(types: Types) -> str | None:
    return rf"\s|{_json_value(types)}" if 0 < types.width <= _MOST_COLUMNS else None


def _json_value(kind: Kind) -> str:
    if isinstance(kind, ListOf):
        return _repeated(r"\[", _json_value(kind.item) + "|null", r"\]")
    if isinstance(kind, Types):
        members = (
            rf"{_literal(json.dumps(name, ensure_ascii=False))}\s*:\s*(?:{_json_value(k)}|null)"
            for name, k in kind.columns
        )
        return _repeated(r"\{", "|".join(members), r"\}")
    if kind == "text":
        return r'"(?:[^"\\\n]|\\.)*"'
    return f'"(?:{_GAPS}|)"' if kind == "gaps" else rf"(?:{_SCALARS.get(kind, 'null')})\b"


def _repeated(opening: str, item: str, closing: str) -> str:
    """Items between brackets. Commas are optional, so that the item is spelled out only once."""
    return rf"{opening}\s*(?:(?:{item})[\s,]*)*{closing}"


def _literal(text: str) -> str:
    return "".join(c if c.isalnum() else f"\\x{{{ord(c):x}}}" for c in text)
