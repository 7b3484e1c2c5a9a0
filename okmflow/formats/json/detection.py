"""Telling JSON from other text, and where its rows are.

They may be its lines, its outermost objects, or an array in an object, as in an API's answer.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np
from pydantic_core import from_json

from okmflow.formats.json.elements import Punctuation
from okmflow.formats.text.layout import Layout
from okmflow.formats.text.limits import RECORD_BYTES, Unreadable
from okmflow.formats.text.options import ReadOptions
from okmflow.formats.text.sample import Sample
from okmflow.plugin import spell_option

JSON_LINES_SUFFIXES = (".jsonl", ".ndjson", ".jsonlines", ".ldjson")
_FORMAT_LINES = 20
_LINE = re.compile(rb"\S[^\r\n]*+[\r\n]?")
_ABOVE_JSON = re.compile(rb'(?:\s*+(?:#|//)[^\r\n]*+)++\s*[\r\n](?=[ \t]*(?:\[\s*)?\{\s*")')
# Under these names an array is the rows even when it is short, as on an answer's last page.
_USUAL_KEYS = ("data", "results", "records", "rows", "features", "hits")
_SAMPLE_BYTES = 2**20
_SAMPLE_OBJECTS = 20
_LEAD = 4  # the obvious array has this many times the values of any other
Keys = tuple[str, ...]


def detect_json(sample: Sample, options: ReadOptions) -> Layout | None:
    """The layout of input that is known to be JSON of some kind, if enough of it is there."""
    kind, newline = json_kind(sample, options.format), sample.newline()
    if not kind or not (newline or kind == "json"):
        return None
    layout = sample.layout(kind, newline or "\n")
    comments = sample.text.count(layout.newline.encode(), 0, _after_comments(sample))
    layout = replace(layout, start=sample.start_of(comments, layout.newline))
    is_lines = options.format == "jsonl" or sample.suffix in JSON_LINES_SUFFIXES
    if not options.records and (is_lines or options.records is False):
        return layout
    return _find_records(sample, layout, options.records or None)


def json_kind(sample: Sample, given: str | None) -> str | None:
    """`json` or `jsonl`; nothing if the text is neither; None if only more of it can tell."""
    if given == "jsonl":
        return given
    text, suffix = sample.text[_after_comments(sample) :].lstrip(), sample.suffix
    if re.match(rb"\[\s*\Z", text) and not sample.ended:
        return None
    lines = _first_lines(text, sample.ended)
    objects = sum(line.startswith(b"{") and line.endswith(b"}") for line in lines)
    if re.match(rb"\[\s*[{\]]", text) and not (suffix in JSON_LINES_SUFFIXES and objects > 1):
        return "json"
    if not lines:
        return None
    if 2 * sum(line.startswith(b"{") and line.endswith(b"},") for line in lines) >= len(lines):
        return "json"
    if suffix in JSON_LINES_SUFFIXES and lines[0] != b"{":
        return "jsonl"
    if re.match(rb"\[\s*\[", text):
        raise Unreadable(
            f"{sample.origin} is a JSON array of arrays. Save it as CSV, or as an array of objects "
            '(from pandas, with orient="records").'
        )
    if re.match(rb'\{\s*(?:["}]|\Z)', text):
        # Indented JSON goes on where its first line ends; a line that was cut short does not.
        is_open = lines[0].endswith((b"{", b"[", b","))
        return "json" if is_open and not re.match(rb"[^\r\n]*+[\r\n]++\{", text) else "jsonl"
    if given == "json" or suffix == ".json":
        return "json" if text.startswith(b"[") else "jsonl"
    keyed = sum(line.startswith(b'{"') and line.endswith(b"}") for line in lines)
    return "jsonl" if 2 * keyed >= len(lines) else ""


def _first_lines(text: bytes, ended: bool) -> list[bytes]:
    """Only whole ones, since how a line ends tells the format; or one that is over the limit."""
    lines = [line[0] for line in islice(_LINE.finditer(text), _FORMAT_LINES)]
    if lines[-1][-1:] not in b"\r\n" and not ended and len(text) <= RECORD_BYTES:
        lines.pop()
    return [line.strip() for line in lines]


def _after_comments(sample: Sample) -> int:
    return comments.end() if (comments := _ABOVE_JSON.match(sample.text)) else 0


def _find_records(head: Sample, layout: Layout, given: str | None) -> Layout | None:
    """The layout with its `records`, if it has any. None if only more of the input can tell."""
    text = head.text_from(layout)
    if given:
        return replace(layout, format="json", records=_named(head, _objects(text), given))
    if not text.lstrip().startswith(b"{"):
        return layout
    first, *others = _objects(text)
    if others or (document := _parsed(first)) is None:
        return layout
    if keys := _by_precedent(document, head):
        # An object that others follow is a row. A `.json` file is one value, even while it grows.
        is_alone = head.ended or (head.is_last and (not head.whole or head.suffix == ".json"))
        guess = replace(layout, format="json", records=keys, records_guessed=True)
        return guess if is_alone else None
    if not head.is_last:
        return None
    return replace(layout, remark=_advice(document)) if head.ended else layout


def _named(head: Sample, texts: list[bytes], name: str) -> Keys:
    """The keys that the option names, of which some may have dots in them."""
    documents = list(map(_parsed, texts))
    arrays = {".".join(keys): keys for each in documents for keys, _ in _arrays(each)}
    saw_all = head.ended or len(texts) == _SAMPLE_OBJECTS
    saw_all &= None not in documents and all(len(text) <= _SAMPLE_BYTES for text in texts)
    if name not in arrays and texts and saw_all:
        there = f"Its arrays: {', '.join(map(repr, arrays))}." if arrays else "It has no array."
        raise Unreadable(
            f"{head.origin} has no array {name!r}, which {spell_option('records')} names. {there}"
        )
    return arrays.get(name, tuple(name.split(".")))


def _objects(text: bytes) -> list[bytes]:
    """The first outermost objects. The last may be unfinished."""
    ends, _ = Punctuation().record_ends(np.frombuffer(text, np.uint8))
    edges = [0, *ends[: 2 * _SAMPLE_OBJECTS + 1].tolist(), len(text)][: 2 * _SAMPLE_OBJECTS + 2]
    parts = (text[start:stop].lstrip() for start, stop in pairwise(edges))
    return [part for part in parts if part.startswith(b"{")][:_SAMPLE_OBJECTS]


def _parsed(text: bytes) -> Any:
    try:
        return from_json(text[:_SAMPLE_BYTES], allow_partial=True)
    except ValueError:
        return None


def _arrays(value: Any, keys: Keys = ()) -> Iterator[tuple[Keys, list[Any]]]:
    if isinstance(value, list):
        yield keys, value
    elif isinstance(value, dict):
        for key, member in value.items():
            yield from _arrays(member, (*keys, key))


def _tables(document: Any) -> dict[Keys, int]:
    """The arrays that are mostly objects, each with its number of values, largest first."""
    sizes = {
        keys: _values(array)
        for keys, array in _arrays(document)
        if 2 * sum(isinstance(each, dict) for each in array) > len(array)
        or (not array and keys[-1] in _USUAL_KEYS)
    }
    return dict(sorted(sizes.items(), key=lambda item: -item[1]))


def _values(value: Any) -> int:
    if isinstance(value, dict | list):
        return sum(map(_values, value.values() if isinstance(value, dict) else value))
    return 1


def _by_precedent(document: Any, head: Sample) -> Keys:
    if head.earlier_records in dict(_arrays(document)):
        return head.earlier_records
    keys = _obvious(document)
    return () if keys and keys[0] in head.earlier_columns else keys


def _obvious(document: Any) -> Keys:
    """The array that is most of the document or has a usual name, if no other comes near it."""
    tables = iter(_tables(document).items())
    keys, size = next(tables, ((), 0))
    if not keys or any(_LEAD * other > size for _, other in tables):
        return ()
    return keys if keys[-1] in _USUAL_KEYS or 2 * size > _values(document) else ()


def _advice(document: dict[str, Any]) -> str:
    """What to say of an input that is one object, and so one row, but may be meant as a table."""
    members = list(document.values())
    if names := [".".join(keys) for keys in _tables(document)][:3]:
        choices = " or ".join(spell_option("records", name) for name in names)
        advice = f"if an array holds the rows, set {choices}"
    elif any(array and isinstance(array[0], list) for _, array in _arrays(document)):
        advice = 'rows must be objects, not arrays; from pandas, save it with orient="records"'
    elif members and all(isinstance(member, dict) and "0" in member for member in members):
        advice = 'from pandas, save it with orient="records"'
    else:
        return ""
    return f"it is one object, so one row: {advice}"
