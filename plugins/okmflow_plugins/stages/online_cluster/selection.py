"""Decides which columns are the features, from the first rows that allow it.

Until then no row has a number for every feature, so waiting changes no row's result.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from okmflow.plugin import Context, PipelineError, suggest
from okmflow.tables import find_column, is_missing, printable, to_numbers

from .features import Feature, columns_behind, is_list, list_lengths
from .options import ClusterOptions

_GRACE_ROWS = 100
"""A live stream may open with this many rows that lack a feature. A file is judged at once."""
_SAMPLE_ROWS = 10_000
_MOST_NAMES_LISTED = 30
_CODE = r"^\s*(0\d+|\d{16,})\s*$"
"""Digits that would not survive as a number, such as a postcode or a long id."""


class _Content(NamedTuple):
    """How many rows of a column hold a number or a vector, and how many something else."""

    numbers: int
    others: int
    length: int | None = None


class Selection:
    """Looks at batch after batch until it can name the features."""

    def __init__(self, options: ClusterOptions, context: Context) -> None:
        self._options = options
        self._context = context
        self._rows = 0
        self._words: Counter[str] = Counter()
        self._looked_at: set[str] = set()
        self.complaint: str | None = None
        """Why the last batch settled nothing."""

    def choose(self, batch: pa.RecordBatch, model_names: Sequence[str]) -> list[Feature] | None:
        """The features, or None if this batch cannot tell. `model_names` are a model's own."""
        if not self._rows:
            self._check_other_names(batch)
        self._rows += batch.num_rows
        self.complaint = None
        if names := self._options.features:
            return self._named(batch, names, self._actual(batch, self._options.exclude))
        if model_names:
            return self._named(batch, columns_behind(model_names, batch), set())
        return self._numeric(batch)

    def mention_left_out(self, batch: pa.RecordBatch, features: Sequence[Feature]) -> None:
        """Name the mostly numeric columns that the default features do not include."""
        self._looked_at |= self._actual(batch, (feature.name for feature in features))
        left_out = []
        for field, column in self._candidates(batch):
            if field.name not in self._looked_at:
                content = _content(field, column)
                if content.numbers > content.others or _is_number(field.type):
                    left_out.append(field.name)
                if content.numbers or content.others:
                    self._looked_at.add(field.name)
        if left_out:
            self._context.note(
                f"Mostly numeric, but not among the features: {listed(left_out)}. "
                "To cluster on one, name it in `features`."
            )

    def _check_other_names(self, batch: pa.RecordBatch) -> None:
        for option, names in ("by", self._options.by), ("exclude", self._options.exclude):
            for name in names:
                if not find_column(batch, name):
                    problem = f"`{option}` names {name!r}, but {_no_such_column(batch, name)}"
                    if self._context.finite:
                        raise PipelineError(problem)
                    self._context.warn(problem)

    def _named(
        self, batch: pa.RecordBatch, names: Sequence[str], excluded: set[str]
    ) -> list[Feature] | None:
        features: dict[str, Feature] = {}
        for name in names:
            if (found := find_column(batch, name)) is None:
                self._complain(f"the feature {name!r} is missing: {_no_such_column(batch, name)}")
            elif found[0].name in features:
                raise PipelineError(f"`features` names the column {found[0].name!r} twice")
            elif not _within(found[0].name, excluded):
                features[found[0].name] = Feature(name, self._judge(batch, *found).length)
        if self.complaint:
            return None
        if not features:
            raise PipelineError("`exclude` leaves none of the `features`")
        return list(features.values())

    def _judge(self, batch: pa.RecordBatch, field: pa.Field, column: pa.Array) -> _Content:
        content = _content(field, column)
        name = field.name
        if content.others > content.numbers and content.length is None:
            self._words[name] += content.others
            problem = (
                f"the feature {name!r} is not numeric: it holds {_example(field, column)}. "
                + _columns_that_exist(batch)
            )
            # One word may be a stray, however short the file.
            if self._words[name] >= (2 if self._context.finite else _GRACE_ROWS):
                raise PipelineError(problem)
            self.complaint = problem if not content.numbers else self.complaint
        elif not content.numbers:
            self.complaint = f"the feature {name!r} has no value in any row"
        return content

    def _numeric(self, batch: pa.RecordBatch) -> list[Feature] | None:
        features = [
            Feature(field.name, content.length)
            for field, column in self._candidates(batch)
            if _is_measurement(column, content := _content(field, column))
        ]
        if not features:
            self._complain(
                "there is no numeric column to cluster on; name one in `features`. "
                + _columns_that_exist(batch)
            )
            return None
        self._context.note(f"Features: {listed(feature.name for feature in features)}.")
        return features

    def _candidates(self, batch: pa.RecordBatch) -> Iterator[tuple[pa.Field, pa.Array]]:
        unwanted = self._actual(batch, [*self._options.exclude, *self._options.by])
        for field, column in _leaves(batch.schema, batch.slice(0, _SAMPLE_ROWS).columns):
            if not _within(field.name, unwanted) and not pa.types.is_boolean(field.type):
                yield field, column

    def _complain(self, problem: str) -> None:
        if self._context.finite or self._rows > _GRACE_ROWS:
            raise PipelineError(problem)
        self.complaint = problem

    @staticmethod
    def _actual(batch: pa.RecordBatch, names: Iterable[str]) -> set[str]:
        """These names as the batch spells them."""
        return {found[0].name for name in names if (found := find_column(batch, name))}


def listed(names: Iterable[str]) -> str:
    """Column names for a message."""
    names = list(names)
    more = len(names) - _MOST_NAMES_LISTED
    shown = printable(", ".join(name[:80] for name in names[:_MOST_NAMES_LISTED]))
    return f"{shown} and {more:,} more" if more > 0 else shown


def _content(field: pa.Field, column: pa.Array) -> _Content:
    if not is_list(column.type):
        numbers = len(column) - to_numbers(column, field).null_count
        return _Content(numbers, len(column) - numbers - is_missing(column).true_count)
    lengths = list_lengths(column)
    lengths = lengths[lengths > 0]
    values = column.flatten()
    if 2 * to_numbers(values).null_count >= len(values):
        return _Content(0, len(lengths))
    distinct, counts = np.unique(lengths, return_counts=True)
    usual = counts.argmax()
    return _Content(int(counts[usual]), int(len(lengths) - counts[usual]), int(distinct[usual]))


def _is_measurement(column: pa.Array, content: _Content) -> bool:
    """Whether to use a column unasked: it has numbers, at most a few strays, and is no code."""
    if not content.numbers:
        # A few rows may all lack a value. Taking a column that many lack would label none.
        return _is_number(column.type) and len(column) < _GRACE_ROWS
    if content.others > max(1, content.numbers // 10) or content.others >= content.numbers:
        return False
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.type in (pa.string(), pa.large_string(), pa.string_view()):
        return not pc.match_substring_regex(column.cast(pa.large_string()), _CODE).true_count
    return True


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _leaves(
    fields: Iterable[pa.Field], columns: Iterable[pa.Array], parent: str = ""
) -> Iterator[tuple[pa.Field, pa.Array]]:
    """Every column that is not a struct, under its dotted name."""
    for field, column in zip(fields, columns, strict=True):
        if pa.types.is_struct(field.type):
            yield from _leaves(field.type, column.flatten(), f"{parent}{field.name}.")
        else:
            yield field.with_name(parent + field.name), column


def _within(name: str, parents: set[str]) -> bool:
    return any(name == parent or name.startswith(f"{parent}.") for parent in parents)


def _names(batch: pa.RecordBatch) -> list[str]:
    return [field.name for field, _ in _leaves(batch.schema, batch.columns)]


def _columns_that_exist(batch: pa.RecordBatch) -> str:
    return f"The columns are: {listed(_names(batch))}."


def _no_such_column(batch: pa.RecordBatch, name: str) -> str:
    hint = suggest(name, _names(batch))
    hint = f"{printable(hint)} " if hint.endswith("?") else ""
    if "," in name:
        hint = f"Write several names as a list: [{printable(name)}]. "
    return f"the input has no such column. {hint}{_columns_that_exist(batch)}"


def _example(field: pa.Field, column: pa.Array) -> str:
    if pa.types.is_nested(column.type) or pa.types.is_temporal(column.type):
        return f"values of type {printable(str(column.type)[:80])}"
    is_word = pc.and_not(to_numbers(column, field).is_null(), is_missing(column))
    word = column[pc.indices_nonzero(is_word)[0].as_py()].as_py()
    return f"values such as {str(word)[:40]!r}"
