"""Counts and averages the rows of each cluster as they were labelled, in bounded memory."""

import json
from bisect import insort
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from okmflow.cluster import Assignment, ScoredAssignment
from okmflow.cluster.results import BoolArray, FloatArray, IntArray
from okmflow.explain import ClusterProfile, explain
from okmflow.formats.arrow.arrays import named_columns
from okmflow.formats.arrow.values import json_objects
from okmflow.prepare import Cells, Column, PreparedCluster
from okmflow.prepare.block import Block
from okmflow.tables import find_column, to_numbers
from okmflow.tables.constants import arrow_of
from okmflow.tables.numbers import as_floats

Row = dict[str, Any]

_RANK = itemgetter(0, 1)
_WILD_WIDTHS = 20
"""A number that lies so many times the width of the model's range beyond it is not averaged."""


class Tally:
    """The means are those of the input's own values: not clipped, not logarithms, without holes."""

    def __init__(self, model: PreparedCluster, weight: str | None, n_examples: int) -> None:
        self.model = model
        self._weight, self._n_examples = weight, n_examples
        self._encoders = model._preparation.encoders
        self._columns = [column for column in model.columns if column.features]
        self._numbers = model.clusters.numbers
        self._sizes = np.zeros(len(self._numbers))
        self._sums = np.zeros(model.clusters.centers.shape)
        self._counts = np.zeros(model.clusters.centers.shape)
        self._squares = np.zeros_like(model.clusters.centers[0])
        """Of the plain numbers' distances from the model's means."""
        self._nearest: list[list[tuple[int, float, Row]]] = [[] for _ in self._numbers]

    def add(self, labelled: pa.RecordBatch) -> None:
        """Count a batch as the stage gives it, with the added columns at its end."""
        first = labelled.num_columns - len(
            (ScoredAssignment if self.model.anomaly else Assignment)._fields
        )
        labels, distances = (as_floats(to_numbers(labelled[first + n])) for n in (0, 1))
        batch = labelled.select(range(first))
        places = self._numbers.searchsorted(np.nan_to_num(labels))
        weights = np.where(np.isnan(labels), 0, self._weights(batch))
        self._sizes += self._summed(places, weights)
        self._add_rows(batch, places, weights, distances)

    def _add_rows(
        self, batch: pa.RecordBatch, places: IntArray, weights: FloatArray, distances: FloatArray
    ) -> None:
        block = Block(Cells(batch).read(self.model._preparation.used_forms()), weights)
        holes = np.zeros(batch.num_rows, np.int64)
        for column in self._columns:
            is_counted = self._add_column(column, block, places)
            counts = self._summed(places, weights * is_counted)
            self._counts[:, column.features] += counts[:, None]
            holes += ~is_counted
        self._keep_nearest(batch, np.where(weights > 0, places, -1), holes, distances)

    def _weights(self, batch: pa.RecordBatch) -> FloatArray | float:
        if self._weight is None:
            return 1.0
        found = find_column(batch, self._weight)
        return np.nan_to_num(as_floats(to_numbers(found[1], found[0]))) if found else 0.0

    def _summed(self, places: IntArray, values: FloatArray, width: int = 1) -> FloatArray:
        return np.asarray(np.bincount(places, values, len(self._sizes) * width), np.float64)

    def _add_column(self, column: Column, block: Block, places: IntArray) -> BoolArray:
        """Returns which rows have a value that counts."""
        encoder, weights = self._encoders[column.name], block.weights
        array = block.get(encoder.form, column.name)
        sums = self._sums[:, column.features.start : column.features.stop]
        if column.kind == "category":
            levels, codes = encoder.parse(array)
            slot = {level: at for at, level in enumerate(column.levels)} | {None: sums.shape[1] + 1}
            slots = np.array([slot.get(level, sums.shape[1]) for level in levels])[codes]
            width = sums.shape[1] + 2  # with rare levels, and with holes
            sums += self._summed(places * width + slots, weights, width).reshape(-1, width)[:, :-2]
            return np.asarray(slots != slot[None])
        if column.kind == "vector":
            vectors = encoder.parse(array)
            is_counted = ~np.isnan(vectors).any(axis=1)
            np.add.at(sums, places[is_counted], (vectors * weights[:, None])[is_counted])
            return np.asarray(is_counted)
        space, numbers = self.model._preparation.space, as_floats(array)
        low, high = (column.decode(each[column.features[0]]) for each in (space.low, space.high))
        margin = _WILD_WIDTHS * (high - low)
        is_counted = (numbers >= low - margin) & (numbers <= high + margin)
        sums[:, 0] += self._summed(places, np.where(is_counted, numbers, 0) * weights)
        if column.kind == "number":
            offsets = np.where(is_counted, numbers - space.means[column.features[0]], 0)
            with np.errstate(over="ignore"):
                self._squares[column.features[0]] += (offsets * offsets * weights).sum()
        return np.asarray(is_counted)

    def _keep_nearest(
        self, batch: pa.RecordBatch, places: IntArray, holes: IntArray, distances: FloatArray
    ) -> None:
        """Rows with the fewest holes come first, since a hole is no distance from any center."""
        candidates: list[int] = []
        for place, kept in enumerate(self._nearest if self._n_examples else ()):
            rows = np.flatnonzero(places == place)
            if len(kept) == self._n_examples:
                most_holes, farthest, _ = kept[-1]
                rows = rows[holes[rows] - (distances[rows] < farthest) < most_holes]
            candidates += rows[
                np.lexsort((distances[rows], holes[rows]))[: self._n_examples]
            ].tolist()
        for at, row in zip(candidates, as_json(batch, candidates), strict=True):
            insort(kept := self._nearest[places[at]], (holes[at], distances[at], row), key=_RANK)
            del kept[self._n_examples :]

    def columns(self) -> list[Column]:
        return self.model.columns

    def texts(self) -> dict[int, list[str]]:
        """By cluster, typical texts, if it is texts that were clustered."""
        return {}

    def examples(self) -> dict[int, list[Row]]:
        pairs = zip(self._numbers.tolist(), self._nearest, strict=True)
        return {number: [row for *_, row in kept] for number, kept in pairs}

    def profiles(self) -> list[ClusterProfile]:
        sums, counts = (np.vstack([each, each.sum(axis=0)]) for each in (self._sums, self._counts))
        means = sums / np.where(counts > 0, counts, np.nan)
        for column in self._columns:
            if column.kind == "log":
                at = column.features[0]
                means[:, at] = self._encoders[column.name].parse(arrow_of(means[:, at]))
        spread = np.sqrt(self._squares / np.where(counts[-1] > 0, counts[-1], np.nan))
        return explain(self.model, self._sizes, means[:-1], means[-1], spread)


def as_json(batch: pa.RecordBatch, rows: list[int]) -> Iterator[Row]:
    """By slices, since Arrow cannot take rows of every type."""
    if rows:
        chosen = pa.concat_batches([batch.slice(row, 1) for row in rows])
        yield from map(json.loads, json_objects(named_columns(chosen), len(rows)).to_pylist())
