"""Learning in blocks: which rows make one, how they are labelled, and how it is learned."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from okmflow.cluster import Assignment, OnlineCluster, given, solving
from okmflow.cluster.native import calls
from okmflow.cluster.native.state import ModelState
from okmflow.cluster.results import FloatArray, IntArray, joined

from .block import Block
from .cells import Cells
from .preparation import Encoded, Preparation, Space

FIRST_ROWS = 1024
"""From which the kinds are settled."""
_SHORTEST_BLOCK, _LONGEST_BLOCK, _MOST_NUMBERS = 32, 8192, 1 << 20
_ROWS_OF_NEW_LEVELS = 8  # that end a block early
_MOST_PIECES = 64


@dataclass
class Progress:
    rows: int = 0
    learned: int = 0
    """The others are waiting. So are these, until the kinds are settled."""
    is_settled: bool = False
    with_new_level: int = 0
    """Among the waiting rows."""


class BlockLearner(OnlineCluster):
    """The inside of a `PreparedCluster`, which takes the lock and has the public methods."""

    _preparation: Preparation
    _progress: Progress
    _waiting: list[Block]

    @property
    def _n_waiting(self) -> int:  # type: ignore[override]
        return self._progress.rows - self._progress.learned

    # Labelling

    def _parsed(self, cells: Cells) -> list[Any]:
        arrays = cells.read(self._preparation.used_forms())
        return self._preparation.parse(Block(arrays, np.empty(len(cells))))

    def _encoded(self, cells: Cells) -> Encoded:
        return self._preparation.encode(self._parsed(cells), len(cells))

    def _label_until_new_level(self, cells: Cells, weights: FloatArray) -> tuple[Assignment, int]:
        """A few rows of new levels end the block, so that the next ones are told apart."""
        values, count, progress = self._parsed(cells), len(cells), self._progress
        labels = self._label(self._preparation.encode(values, count))
        if not (progress.is_settled or self._state.header.n_seen):
            labels = unlabelled(count, cluster=0)  # as a plain model labels its first row
        if progress.is_settled:
            are_new = self._preparation.have_new_level(values, count) & (weights > 0)
            totals = progress.with_new_level + np.cumsum(are_new)
            count = min(int(np.searchsorted(totals, _ROWS_OF_NEW_LEVELS)) + 1, count)
            progress.with_new_level = int(totals[count - 1])
        return Assignment._make(column[:count] for column in labels), count

    def _label(self, encoded: Encoded) -> Assignment:
        rows, beyond = encoded
        if not self._state.header.n_seen:
            return unlabelled(len(rows))
        empty = _empty_rows(rows)
        result = calls.label("predict", self._state, self._filled(rows, from_clusters=True))
        result.cluster[empty] = -1
        # A wild value does not decide a row's cluster, but it does make the row novel.
        result.online_loss[:] += beyond
        if typical := self._state.header.typical.loss:
            with np.errstate(over="ignore"):
                result.novelty[:] = np.minimum(result.novelty + beyond / typical, 1e290)
        return result

    def _filled(self, rows: FloatArray, *, from_clusters: bool) -> FloatArray:
        """The rows that are given may be changed."""
        if not self._state.header.n_seen:
            return np.where(np.isnan(rows), self._preparation.space.means, rows)
        given.fill_holes(self._state, rows, from_clusters)
        return rows

    # Learning

    def _label_and_take(self, cells: Cells, weights: Any) -> Assignment:
        parts = []
        while len(cells):
            room = self._block_end() - self._progress.rows
            count = min(int(np.searchsorted(np.cumsum(weights > 0), room)) + 1, len(cells))
            labels, count = self._label_until_new_level(cells[:count], weights[:count])
            self._take(cells[:count], weights[:count], is_live=True)
            parts.append(labels)
            cells, weights = cells[count:], weights[count:]
        return joined(parts)

    def _take_all(self, cells: Cells, weights: Any) -> None:
        while len(cells):
            end = self._block_end() if self._progress.is_settled else FIRST_ROWS
            count = end - self._progress.rows
            self._take(cells[:count], weights[:count], is_live=False)
            cells, weights = cells[count:], weights[count:]

    def _block_end(self) -> int:
        learned = self._progress.learned
        if not self._progress.is_settled:
            return min(1 << self._progress.rows.bit_length(), FIRST_ROWS)
        length = min(learned // 16 if learned else FIRST_ROWS, (self.half_life or np.inf) // 4)
        return learned + max(int(min(length, self._longest_block)), _SHORTEST_BLOCK)

    @property
    def _longest_block(self) -> int:
        return max(min(_LONGEST_BLOCK, _MOST_NUMBERS // (self.n_features or 1)), _SHORTEST_BLOCK)

    def _take(self, cells: Cells, weights: FloatArray, *, is_live: bool) -> None:
        """Have these rows wait, up to the end of the block at most."""
        if not (counts := weights > 0).any():
            return
        progress, cells = self._progress, cells[counts]
        end = self._block_end() if is_live or progress.is_settled else FIRST_ROWS
        forms = self._preparation.forms_to_learn(cells, is_settled=progress.is_settled)
        self._waiting.append(Block(cells.read(forms), weights[counts]))
        progress.rows += len(cells)
        if progress.rows >= end or progress.with_new_level >= _ROWS_OF_NEW_LEVELS:
            self._end_block(settle=progress.rows >= FIRST_ROWS, is_live=is_live)
        elif len(self._waiting) > _MOST_PIECES:
            self._waiting = [Block.joined(self._waiting)]

    def _flush(self, *, settle: bool) -> None:
        if self._n_waiting:
            self._end_block(settle=settle, is_live=False)
        elif settle and self._progress.rows:
            self._progress.is_settled, self._waiting = True, []

    def _end_block(self, *, settle: bool, is_live: bool) -> None:
        block, progress = Block.joined(self._waiting), self._progress
        if progress.is_settled:
            has_new_features = self._learn_block(block)
            if is_live and has_new_features and self._state.header.n_seen:
                solving.adopt(self._state, self.solve())
            elif is_live and self._state.header.n_seen:
                self._choose_k_if_due()
        else:
            self._learn_anew(block, is_live=is_live)
        progress.is_settled |= settle
        progress.learned, progress.with_new_level = progress.rows, 0
        self._waiting = [] if progress.is_settled else [block]

    def _learn_block(self, block: Block) -> bool:
        """Returns whether the features have changed."""
        preparation, earlier = self._preparation, self._preparation.space
        preparation.decide(block, is_late=self._progress.is_settled)
        values = preparation.parse(block)
        preparation.update(
            values, block.weights, 0.5 ** (block.n_rows / (self.half_life or np.inf))
        )
        self._move_to(preparation.space, earlier)
        rows = preparation.encode(values, block.n_rows).rows
        # Whole rows go first, so that those of a new group are there to fill its holes from.
        is_partial = np.asarray(np.isnan(rows).any(axis=1))
        is_whole = ~is_partial
        is_partial[_empty_rows(rows)] = False
        if is_whole.any() and rows.shape[1]:
            self._learn(rows if is_whole.all() else rows[is_whole], block.weights[is_whole])
        if is_partial.any():
            self._learn(self._imputed(rows[is_partial]), block.weights[is_partial])
        return preparation.space.keys != earlier.keys

    def _imputed(self, rows: FloatArray) -> FloatArray:
        """In a column that is mostly holes, guesses would be made from guesses. Those fade out."""
        space = self._preparation.space
        sparse = np.flatnonzero(space.observed < 0.5)
        holes, rows = np.isnan(rows[:, sparse]), self._filled(rows, from_clusters=False)
        rows[:, sparse] += (
            holes * (space.means[sparse] - rows[:, sparse]) * (1 - 2 * space.observed[sparse])
        )
        return rows

    def _move_to(self, space: Space, earlier: Space) -> None:
        if not space.keys:  # every level has become too rare for a feature
            self._state, self._names = ModelState.new(self._parameters), None
            return
        limits = space.units, space.low, space.high
        self._state = given.remap(self._state, *space.sources(earlier), *limits)
        self._names = tuple(name for _, name in space.keys)

    def _learn_anew(self, block: Block, *, is_live: bool) -> None:
        """Choose the kinds again from all rows so far. Clusters that have labelled keep numbers."""
        before, was_pinned, labels = self._preparation, self.pinned, None
        if self._state.header.n_seen:
            labels = self._label(before.encode(before.parse(block), block.n_rows)).cluster
        self._start(Preparation(before.choices, before.others, before.names))
        self._learn_block(block)
        if not self._state.header.n_seen:
            return
        if labels is not None and len(numbers := np.unique(labels[labels >= 0])):
            now = self._preparation.encode(self._preparation.parse(block), block.n_rows).rows
            now = self._filled(now, from_clusters=False)
            means = np.array([now[labels == number].mean(axis=0) for number in numbers])
            if self.max_k:
                solving.set_clusters(self._state, means, numbers)
                self._state.header.fitted_at = self._state.header.n_seen  # so they count as chosen
            else:  # all k are wanted, and so any number that no row has
                fresh = self.solve()
                solving.set_clusters(self._state, means, numbers)
                solving.adopt(self._state, solving.succeeding(self._state, fresh))
        if was_pinned:
            self.pin(self.solve())
        elif is_live or labels is not None:
            solving.adopt(self._state, self.solve())

    def _start(self, preparation: Preparation) -> None:
        self._preparation, self._names = preparation, None
        self._state = ModelState.new(self._parameters)


def _empty_rows(rows: FloatArray) -> IntArray:
    suspects = np.flatnonzero(np.isnan(rows[:, :1]))
    return suspects[np.isnan(rows[suspects]).all(axis=1)]


def unlabelled(n_rows: int, cluster: int = -1) -> Assignment:
    numbers = np.full(n_rows, cluster, np.int64)
    return Assignment(numbers, np.zeros(n_rows), numbers.copy(), np.zeros(n_rows), np.zeros(n_rows))
