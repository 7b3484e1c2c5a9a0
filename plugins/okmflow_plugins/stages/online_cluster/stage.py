"""The stage: what the engine, Dask and the commands ask of it. `labelling` does the work."""

from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pyarrow as pa
from anyio import to_thread

from okmflow.cluster import OnlineCluster
from okmflow.plugin import (
    ClusteringStage,
    Context,
    Entries,
    MergingStage,
    NovelRow,
    PipelineError,
    StrangeRow,
)

from . import choice, inspection
from .arrays import Floats
from .features.raw import cells_of
from .keys import MANY_KEYS, NO_GROUPS
from .labelling import BatchLabeller
from .models import Models
from .options import ClusterOptions
from .prepared import PreparedModels, is_prepared
from .weights import without_bad_weights

P = ParamSpec("P")
T = TypeVar("T")

_ROWS_FOR_EACH_KEY = 64  # a visit to a model costs as much as learning twenty rows
_SECONDS_TO_STORE_A_KEY = 1.5e-4


def _in_thread(method: Callable[P, T]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Make a blocking method the `async` one that the engine calls."""

    @wraps(method)
    async def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        return await to_thread.run_sync(partial(method, *arguments, **keywords))

    return call


class OnlineClusterStage(ClusteringStage[ClusterOptions], MergingStage[ClusterOptions]):
    """Clusters rows as they pass, and adds each one's cluster, distance, loss and novelty."""

    type_name = "online_cluster"
    fixed_options = (
        "k",
        "features",
        "exclude",
        "scale",
        "mode",
        "seed",
        "half_life",
        "delta",
        "by",
        "weight",
        "prepare",
    )
    adaptable_options = ("k",)

    def __init__(self, options: ClusterOptions, context: Context, state: Entries) -> None:
        super().__init__(options, context, state)
        self.row_by_row = not options.learn
        self._labeller = BatchLabeller(options, context, state, options.prepare is not None)
        # malloc keeps a heap for each thread, so saving from just any worker thread would leave
        # room for a copy of every model in each of them.
        self._saver = ThreadPoolExecutor(1)

    @property
    def _models(self) -> Models:
        return self._labeller.models

    @_in_thread
    def open(self) -> None:
        prepared = is_prepared(self.options, self.state)
        self._labeller = BatchLabeller(self.options, self.context, self.state, prepared)
        self._labeller.load()

    @_in_thread
    def adapt(self) -> None:
        self._models.follow_k()

    @_in_thread
    def process(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        labelled, keys = (
            self._labeller.labelled(batch, self._labeller.assign),
            len(self._models.by_key),
        )
        self.preferred_rows = _ROWS_FOR_EACH_KEY * keys if keys >= MANY_KEYS else 0
        self.checkpoint_seconds = _SECONDS_TO_STORE_A_KEY * keys
        return labelled

    @_in_thread
    def snapshot(self) -> None:
        self._saver.submit(self._labeller.save).result()

    async def close(self) -> None:
        self._saver.shutdown(wait=False)
        if complaint := self._labeller.selector.complaint or self._models.complaint:
            self.context.fail_at_end(f"no row could be labelled: {complaint}")
        if self._labeller.advice.has_learned:
            self._labeller.selector.report(self._models.by_key.values())
            choice.note(self._models, self.context)
        self._labeller.advice.report(self._labeller.selector.features, self._models.by_key.values())

    # `labels: final`

    @property
    def looks_ahead(self) -> bool:
        return self.options.reads_twice

    @_in_thread
    def study(self, batch: pa.RecordBatch) -> None:
        for rows in self._labeller.slices(batch):
            if (groups := self._labeller.to_learn(rows)).keys:
                self._models.study(groups)

    @_in_thread
    def findings(self) -> bytes:
        if complaint := self._labeller.selector.complaint:
            raise PipelineError(complaint)
        return self._models.findings()

    @_in_thread
    def adopt(self, findings: bytes) -> None:
        self._models.adopt(findings)

    # Dask

    @_in_thread
    def preview(self, batch: pa.RecordBatch) -> bool:
        if self.options.learn:
            self._models.options_for_share()  # refuses before any worker starts
        features = self._labeller.selector.settle(batch, self._models.example)
        self._labeller.check_columns(batch)
        self._labeller.advice.sample(batch, features)
        if self.options.is_frozen_file:  # workers keep nothing, so these are its only typical rows
            for rows in self._labeller.slices(batch):
                self._labeller.typical.consider(rows, *self._labeller.relabel(rows))
        if isinstance(self._models, PreparedModels):
            return self._models.preview(cells_of(batch, self.options))
        return bool(features)

    async def summarise(self, batches: AsyncIterator[pa.RecordBatch]) -> bytes:
        share = self._labeller.for_share()
        async for batch in batches:
            await to_thread.run_sync(share.learn_share, batch)
        return await to_thread.run_sync(share.as_summary)

    @_in_thread
    def combine(self, summaries: Sequence[bytes]) -> bytes:
        share = self._labeller.for_share()
        share.merge(summaries)
        return share.as_summary()

    @_in_thread
    def absorb(self, summary: bytes) -> None:
        self._labeller.merge([summary])
        self._models.pin_changed()

    @_in_thread
    def label(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        return self._labeller.labelled(batch, self._labeller.predict)

    # `inspect`, `export`, `report` and `audit`

    @property
    def learns(self) -> bool:
        return self.options.learn

    @_in_thread
    def describe(self, key: str | None = None) -> dict[str, Any]:
        facts = inspection.describe(self._models, self._labeller.feature_names(), key)
        if facts["clusters"]:
            facts["profiles"] = inspection.profiles(self.model(key), self.typical_rows(key))
        return facts

    def model(self, key: str | None = None) -> OnlineCluster:
        model = inspection.find_model(self._models, key)
        if not self._labeller.is_prepared:
            model.feature_names = self._labeller.feature_names()
        return model

    def new_model(self) -> OnlineCluster:
        self._refuse_if_prepared()
        model = self._models.template.copy()
        if model.pinned and self.options.learn:
            model.unpin()
        return model

    def vectors(self, batch: pa.RecordBatch, key: str | None = None) -> Floats:
        return self.weighted_vectors(batch, key)[0]

    def weighted_vectors(
        self, batch: pa.RecordBatch, key: str | None = None
    ) -> tuple[Floats, Floats | None]:
        self._refuse_if_prepared()
        stored = inspection.stored_key(self._models, key)
        self._labeller.selector.settle(batch, self._models.example)
        batch = without_bad_weights(batch, self.options, self.context)
        groups = self._labeller.groups(batch, count_missing=False) if batch.num_rows else NO_GROUPS
        if stored not in groups.keys:
            return np.empty((0, groups.rows.shape[1])), None
        index = groups.keys.index(stored)
        at = slice(*groups.bounds[index : index + 2])
        rows = np.asarray(groups.rows[at], np.float64)
        if groups.weights is None:
            return rows, None
        return rows[counts := groups.weights[at] > 0], groups.weights[at][counts]

    def _refuse_if_prepared(self) -> None:
        if self._labeller.is_prepared:
            raise PipelineError(
                "an audit compares costs in fixed features, and `prepare` changes its features as "
                "it learns. Judge these clusters with `okmflow inspect` or `okmflow report`."
            )

    def novel_rows(self, key: str | None = None) -> list[NovelRow]:
        stored = inspection.stored_key(self._models, key)
        return self._labeller.novel.of(stored, inspection.find_model(self._models, key))

    def strange_rows(self, key: str | None = None) -> list[StrangeRow]:
        return self._labeller.strange.of(inspection.stored_key(self._models, key))

    def typical_rows(self, key: str | None = None) -> dict[int, list[dict[str, Any]]]:
        label = partial(self._labeller.relabel, model=self.model(key))
        return self._labeller.typical.of(inspection.stored_key(self._models, key), label)
