"""What was detected about one input, and a place in it. Both are stored in checkpoints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

from okmflow.formats.csv.dialect import Dialect, dialect_of
from okmflow.formats.csv.names import fold, name_columns, trailing_empty
from okmflow.plugin import spell_option
from okmflow.spelling import counted

UTF8_OR_1252 = "utf-8|cp1252"
"""Not a codec: each line is UTF-8 if it is valid as that, and otherwise Windows-1252."""
ROW_NAMES = "the first column holds row names"

_QUOTES = {"": "no quoting", "'": "single quotes"}
_FORMATS = {"csv": "CSV", "jsonl": "JSON Lines", "json": "JSON"}
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "pipes", " ": "spaces"}


class Position(NamedTuple):
    """How much of an input is consumed, counted from its first byte."""

    offset: int = 0
    line: int = 0
    mid_line: bool = False
    """The last line was taken as a record although it had no newline; or, in JSON that wraps
    its rows, the place is inside their array."""
    header: tuple[str, ...] = ()
    """The cells of the CSV header in force here, unless that is the input's first."""

    @classmethod
    def from_json(cls, stored: Sequence[Any]) -> Self:
        place = cls(*stored)
        return place._replace(header=tuple(place.header))


@dataclass(frozen=True)
class Layout:
    """All that is needed to read an input from any record on.

    The defaults are part of the stored form, so they can never change.
    """

    format: str
    start: Position = Position()  # noqa: RUF009 - a tuple
    """Where the records begin: after the byte-order mark, any title and the header."""
    encoding: str = UTF8_OR_1252
    legacy: bool = False
    """Whether Windows-1252 was already seen when the input was detected."""
    newline: str = "\n"
    delimiter: str = ","
    """A space stands for any run of spaces and tabs."""
    quote: str = '"'
    escape: str = ""
    decimal: str = "."
    """The decimal mark, or ".," for either."""
    header: bool = False
    doubt: bool = False
    """Whether the first row could as well have been taken the other way, as data or as header."""
    names: tuple[str, ...] = ()
    spare: int = 0
    """How many of the last `names` may be only a trailing separator: no name and no value yet."""
    subheader: int = 0
    """The last of the lines under the header that hold units or a rule. Those are rejected."""
    written: tuple[str, ...] = ()
    """The header's own cells, where they differ from `names`."""
    numeric: tuple[int, ...] = ()
    """The places of the columns that begin with numbers or times, where a word stands out."""
    titles: tuple[str, ...] = ()
    """The first word of each line above the header, to know the line by if it comes again."""
    units: tuple[str, ...] = ()
    """The cells of each line up to `subheader`, joined by spaces, for the same purpose."""
    zeros: int = 0
    """How many NUL bytes precede the records."""
    records: tuple[str, ...] = ()
    """The keys that lead from an object to the array of rows in it."""
    records_guessed: bool = False
    remark: str = ""
    """What else the summary should say."""

    @property
    def dialect(self) -> Dialect:
        return dialect_of(self.delimiter, self.newline, self.quote, self.escape)

    def under(self, header: Sequence[str]) -> Self:
        """The layout of the rows below a later header, as a `Position` has it."""
        if not header:
            return self
        given = {fold(old): new for old, new in zip(self.written, self.names, strict=False) if old}
        has_twins = len(given) < sum(map(bool, self.written))
        names = name_columns([c if has_twins else given.get(fold(c), c) for c in header])
        spare = trailing_empty(header)
        texts = {fold(name) for name in self.names} - {fold(self.names[i]) for i in self.numeric}
        # A new column is taken to hold numbers, if any did before.
        places = range(len(names) - spare) if self.numeric else ()
        numeric = tuple(place for place in places if fold(names[place]) not in texts)
        return replace(self, names=names, spare=spare, numeric=numeric)

    def describe(self) -> str:
        """One line for the run's summary."""
        facts = [_FORMATS.get(self.format, self.format), self.encoding_name]
        if self.names:
            count = len(self.names) - self.spare
            facts.append(f"{count} column{'s' * (count != 1)}")
            if count > 1:
                facts[-1] += f" between {_DELIMITERS.get(self.delimiter, repr(self.delimiter))}"
            else:
                facts[-1] += f" (set {spell_option('delimiter')} if there are more)"
            if self.quote != '"':
                facts.append(_QUOTES.get(self.quote, f"{self.quote} as the quote"))
            if self.escape:
                facts.append(f"escapes with {self.escape}")
            facts.append(f"header on line {self.start.line}" if self.header else "no header")
            if self.start.line and not self.header:
                facts.append(f"data from line {self.start.line + 1}")
            if self.doubt:
                facts[-1] += f" (a close call, which {spell_option('header')} settles)"
            if self.decimal == ",":
                facts.append("decimal commas")
        if (above := self.start.line - self.header) > 0:
            facts.append(f"{counted(above, 'line')} skipped at the top")
        if self.zeros:
            facts.append(f"{counted(self.zeros, 'NUL byte')} skipped")
        if self.records:
            facts.append(f"rows from the array {'.'.join(self.records)!r}")
            facts[-1] += (
                f" ({spell_option('records')} sets another, or false for none)"
                * self.records_guessed
            )
        return ", ".join(facts) + f"; {self.remark}" * bool(self.remark)

    @property
    def encoding_name(self) -> str:
        """The encoding as people call it."""
        if self.legacy or self.encoding == "cp1252":
            return "Windows-1252"
        return "UTF-8" if self.encoding == UTF8_OR_1252 else self.encoding.upper()

    def to_json(self) -> dict[str, Any]:
        """Plain values for `json.dumps`, without those that have their default."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`."""
        values: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()
        }
        values["start"] = Position.from_json(stored.get("start", ()))
        return cls(**values)
