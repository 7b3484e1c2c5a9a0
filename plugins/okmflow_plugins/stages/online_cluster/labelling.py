"""The way of a batch through the stage's parts, and what a checkpoint stores of them."""

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from okmflow.cluster import Assignment, OnlineCluster
from okmflow.plugin import (
    Context,
    Entries,
)

from .advice import Advice
from .features.matrix import coordinates
from .features.raw import RawColumns
from .features.selection import FeatureSelector
from .keys import MANY_KEYS, NO_GROUPS, ONLY_KEY, Groups, group_rows, in_order, keys_of, only_rows
from .models import Models
from .options import ClusterOptions
from .outliers import NovelRows, StrangeRows
from .output import OutputColumns
from .packing import pack, unpack
from .prepared import PreparedModels
from .typical.store import TypicalRows
from .weights import learned, weights_of, without_bad_weights

Labelled = tuple[Groups, Assignment | None]


class BatchLabeller:
    """Its state has `features`, `model/KEY`, `novel/KEY`, `strange/KEY` and `typical/SHARD`."""

    def __init__(
        self, options: ClusterOptions, context: Context, state: Entries, is_prepared: bool
    ) -> None:
        self.options, self.context, self.state = options, context, state
        self.is_prepared = is_prepared
        self.selector = (RawColumns if is_prepared else FeatureSelector)(options, context)
        self.models = (PreparedModels if is_prepared else Models)(options, context, state)
        self.typical = TypicalRows(self.models, state, self._needed_columns)
        self.novel = NovelRows(state, keyed=bool(options.by))
        self.strange = StrangeRows(state, keyed=bool(options.by))
        self.advice = Advice(options, context)
        self._output = OutputColumns(options, context)

    def load(self) -> None:
        self.models.load()
        self.typical.load()
        if not self.options.n_examples:
            self.novel.forget()
        if not (self.options.n_examples and self.options.anomaly):
            self.strange.forget()
        self.strange.load()
        # A frozen file is not part of the state, so it may be replaced by one of other features.
        if not self.options.is_frozen_file:
            self.selector.load(self.state)
            self.novel.load()

    def labelled(
        self,
        batch: pa.RecordBatch,
        assign: Callable[[pa.RecordBatch], Labelled],
    ) -> pa.RecordBatch:
        slices = self.slices(batch, self.context)
        parts = [self._output.added_to(rows, *assign(rows)) for rows in slices] or [batch[:0]]
        return parts[0] if len(parts) == 1 else pa.concat_batches(parts)

    def slices(
        self, batch: pa.RecordBatch, rejecting: Context | None = None
    ) -> list[pa.RecordBatch]:
        """The batch without its bad rows, in pieces that are small enough."""
        self.selector.settle(batch, self.models.example)
        if batch.num_rows and not (batch := without_bad_weights(batch, self.options, rejecting)):
            return []
        step = self.selector.rows_at_once()
        return [batch.slice(start, step) for start in range(0, max(batch.num_rows, 1), step)]

    def assign(self, batch: pa.RecordBatch) -> Labelled:
        is_learned = self.is_prepared and self.options.reads_twice
        labelled = (
            self._learn(batch) if self.options.learn and not is_learned else self.predict(batch)
        )
        if self.options.learn or self.options.is_frozen_file:  # a frozen checkpoint stays as it is
            self._keep_rows(batch, *labelled)
        return labelled

    def _keep_rows(self, batch: pa.RecordBatch, groups: Groups, result: Assignment | None) -> None:
        self.typical.consider(batch, groups, result)
        if not (result and (weighty := learned(groups, result))[0].keys):
            return
        self.advice.has_learned |= self.options.learn
        if self.options.n_examples and self.options.learn:
            self.novel.consider(batch, *weighty, self._rows_so_far)
        if self.options.n_examples and self.options.anomaly:
            self.strange.consider(batch, *weighty, self._rows_so_far)

    def _rows_so_far(self, key: str) -> int:
        """A prepared model may have learned rows that are not yet labelled, and a frozen none."""
        if self.is_prepared or not self.options.learn:
            return self.typical.rows_so_far(key)
        return self.models.by_key[key].n_seen

    def to_learn(self, batch: pa.RecordBatch) -> Groups:
        # A key whose rows all lack weight has no final clusters to label them by.
        is_final = self.options.reads_twice and self.options.weight is not None
        groups = self.groups(
            batch, count_missing=True, only=self.models.by_key if is_final else None, may_add=True
        )
        self.check_columns(batch)  # so that a clash is reported before a whole first pass
        self.advice.sample(batch, self.selector.features)
        return groups

    def _learn(self, batch: pa.RecordBatch, *, choose_k: bool = True) -> Labelled:
        return self._results(self.to_learn(batch), partial(self.models.learn, choose_k=choose_k))

    def predict(self, batch: pa.RecordBatch) -> Labelled:
        # A stage that learns has seen these rows before, and has counted what they lack.
        groups = self.groups(batch, count_missing=not self.options.learn, only=self.models.by_key)
        self.check_columns(batch)
        return self._results(groups, self.models.predict)

    def relabel(self, batch: pa.RecordBatch, model: OnlineCluster | None = None) -> Labelled:
        """Label rows without counting them, by their keys' models or by the one given."""
        self.selector.settle(batch, self.models.example)
        groups = self.groups(batch, count_missing=False)
        return self._results(
            groups, self.models.predict if model is None else lambda _: model.predict(groups.rows)
        )

    def _results(self, groups: Groups, label: Callable[[Groups], Assignment]) -> Labelled:
        if not groups.keys:
            return groups, None
        result = label(groups)
        if self.is_prepared:
            groups, result = only_rows(groups, result, result.cluster >= 0)
        return groups, result if groups.keys else None

    def groups(
        self,
        batch: pa.RecordBatch,
        *,
        count_missing: bool,
        only: Container[str] | None = None,
        may_add: bool = False,
    ) -> Groups:
        """The usable rows as numbers, by key.

        `only` leaves out the rows of other keys, except with `may_add` those that have weight.
        """
        if not (found := self.selector.read(batch, self.models.example)):
            return NO_GROUPS
        rows, usable = found
        if self.options.anomaly and not (self.is_prepared or self.models.feature_names):
            self.models.feature_names = self.feature_names()
        if count_missing:
            self.advice.count_missing(rows, usable, self.selector.features)
        weights, by = weights_of(batch, self.options), self.options.by
        keys, codes = keys_of(batch, by, self.context.warn) if by else ([ONLY_KEY], None)
        if codes is not None and len(keys) >= MANY_KEYS:
            keys, codes = in_order(keys, codes, self.models.places)
        if only is not None:
            is_known = np.array([key in only for key in keys])[0 if codes is None else codes]
            if may_add and weights is not None:
                is_known = is_known | (weights > 0)
            if (usable & ~is_known).any():
                self.context.note("Rows whose key has no model were left without a label.")
            usable = usable & is_known
        return group_rows(rows, usable, keys, codes, weights)

    def _needed_columns(self) -> list[str]:
        return [*self.selector.needed(self.models.example), *self.options.by]

    def check_columns(self, batch: pa.RecordBatch) -> None:
        if self._output.adapt_to(batch.schema):
            self.selector.mention_left_out(batch, self.models.example)

    def feature_names(self) -> tuple[str, ...] | None:
        return coordinates(self.selector.features) or self.models.example.feature_names

    def save(self) -> None:
        self.models.save()
        self.novel.save()
        self.strange.save()
        self.typical.save()
        if not self.options.is_frozen_file:
            self.selector.save(self.state)

    # Dask

    def for_share(self) -> Self:
        """One with the same features and options, which has learned nothing."""
        share = type(self)(
            self.models.options_for_share(), self.context, Entries(), self.is_prepared
        )
        share.models.start_share_of(self.models)
        share.selector.features = self.selector.features
        return share

    def learn_share(self, batch: pa.RecordBatch) -> None:
        for rows in self.slices(batch):
            self._keep_rows(rows, *self._learn(rows, choose_k=False))

    def as_summary(self) -> bytes:
        self.save()
        return pack({**self.state, "advice": self.advice.to_bytes()})

    def merge(self, summaries: Sequence[bytes]) -> None:
        """Add what others learned from later rows."""
        parts = [unpack(summary) for summary in summaries]
        for part, rows_before in zip(parts, self.models.merge(parts), strict=True):
            self.novel.merge(part, rows_before)
            self.strange.merge(part, rows_before)
            self.advice.merge(part["advice"])
        self.typical.merge(parts, self.relabel)
