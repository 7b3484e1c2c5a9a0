"""Turns the feature columns of a batch into the matrix that a model reads."""

import json
import re
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from okmflow.tables import find_column, to_numbers

from .arrays import Floats, Integers, to_matrix

_COORDINATE = re.compile(r"(.*)\[\d+\]", re.DOTALL)
_LISTS = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


class Feature(NamedTuple):
    """A column that the model reads: one number, or with a `length`, a vector."""

    name: str
    length: int | None = None

    @property
    def coordinates(self) -> list[str]:
        """What a model calls each of its numbers."""
        if self.length is None:
            return [self.name]
        return [f"{self.name}[{index}]" for index in range(self.length)]


def coordinates(features: Sequence[Feature]) -> tuple[str, ...]:
    return tuple(name for feature in features for name in feature.coordinates)


def columns_behind(names: Sequence[str], batch: pa.RecordBatch) -> list[str]:
    """The columns that a model's coordinates come from: `v` for `v[0]`, `v[1]` and so on."""

    def column(name: str) -> str:
        part = _COORDINATE.fullmatch(name)
        return part[1] if part and not find_column(batch, name) else name

    return [name for name, _ in groupby(map(column, names))]


def to_bytes(features: Sequence[Feature]) -> bytes:
    return json.dumps([feature._asdict() for feature in features]).encode()


def from_bytes(data: bytes) -> list[Feature]:
    return [Feature(**feature) for feature in json.loads(data)]


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS)


def list_lengths(lists: pa.Array) -> Integers:
    """0 for a null list."""
    lengths = to_matrix([pc.list_value_length(lists).cast(pa.float64())])[:, 0]
    return np.nan_to_num(lengths).astype(np.int64)


def matrix(batch: pa.RecordBatch, features: Sequence[Feature]) -> Floats:
    """A row for each row, with NaN for every number that is absent or is not one."""
    blocks: list[Floats] = []
    for are_numbers, run in groupby(features, lambda feature: feature.length is None):
        if are_numbers:
            blocks.append(to_matrix([_numbers(batch, feature.name) for feature in run]))
        else:
            blocks.extend(_vectors(batch, feature) for feature in run)
    return blocks[0] if len(blocks) == 1 else np.hstack(blocks)


def _numbers(batch: pa.RecordBatch, name: str) -> pa.Array:
    if (found := find_column(batch, name)) is None:
        return pa.nulls(batch.num_rows, pa.float64())
    field, column = found
    return column if column.type == pa.float64() else to_numbers(column, field)


def _vectors(batch: pa.RecordBatch, feature: Feature) -> Floats:
    shape = (batch.num_rows, feature.length or 0)
    found = find_column(batch, feature.name)
    if found is None or not is_list(found[1].type):
        return np.full(shape, np.nan)
    lists = found[1]
    lengths = list_lengths(lists)
    fits = lengths == feature.length
    if not fits.any():
        return np.full(shape, np.nan)
    values = lists.flatten()
    if values.type in (pa.float32(), pa.float64()) and not values.null_count:
        numbers = np.from_dlpack(values)  # embeddings reach the model as they lie in memory
    else:
        numbers = to_matrix([to_numbers(values)])[:, 0]
    if fits.all():
        return numbers.reshape(shape)
    vectors = np.full(shape, np.nan)
    vectors[fits] = numbers[np.repeat(fits, lengths)].reshape(-1, shape[1])
    return vectors
