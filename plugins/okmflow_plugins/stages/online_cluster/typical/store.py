"""Keeps a bounded set of input rows, from which each cluster's typical rows are shown."""

import json
import zlib
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from hashlib import sha256
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from okmflow.cluster import Assignment
from okmflow.prepare import FIRST_ROWS, PreparedCluster
from okmflow_plugins.stages.online_cluster.arrays import Integers, joined
from okmflow_plugins.stages.online_cluster.keys import Groups
from okmflow_plugins.stages.online_cluster.models import Models
from okmflow_plugins.stages.online_cluster.packing import pack, under, unpack
from okmflow_plugins.stages.online_cluster.weights import learned

from .candidates import (
    FEW_ROWS,
    KEYED_PERIOD,
    RowFacts,
    farthest,
    nearest_to_centers,
    nearest_to_clusters,
    sampled,
    with_lasting_ids,
)
from .cells import as_json, holes, trimmed
from .chunks import KeptRows, one_for_each_schema

Labeller = Callable[[pa.RecordBatch], tuple[Groups, Assignment | None]]

ENTRY = "typical/"
_SHARDS = 64
"""An entry for each key would be slow with many keys, and one for all would be large."""
_WAITING_ROWS, _WAITING_BYTES, _WAITING_BATCHES = 1 << 14, 1 << 25, 256
_ASSUMED_K = 16
"""Where the options do not fix it."""


class _Waiting(NamedTuple):
    facts: RowFacts
    batch: pa.RecordBatch
    places: Integers
    """Where each of those rows stands in the batch."""


class TypicalRows:
    """Stored as `typical/SHARD`. Which rows are kept does not depend on the batches they came in.

    `needed` gives the columns from which a row is labelled.
    """

    def __init__(
        self, models: Models, state: MutableMapping[str, bytes], needed: Callable[[], Sequence[str]]
    ) -> None:
        self._models, self._state, self._needed = models, state, needed
        self._options = models.options
        self._k = self._options.k if isinstance(self._options.k, int) else _ASSUMED_K
        self._entry = ENTRY
        self._index: dict[str, int] = {}
        self._seen = np.zeros(0, np.int64)
        self._saved = np.zeros(0, np.int64)
        self._shards = np.zeros(0, np.int64)
        self._kept: list[KeptRows] = []
        self._waiting: list[_Waiting] = []
        self._waiting_rows = self._waiting_bytes = 0

    def load(self) -> None:
        if self._options.is_frozen_file:  # the rows go when the file is replaced
            self._entry += f"{sha256(self._models.template.to_bytes()).hexdigest()[:16]}/"
        for rest, _ in list(under(ENTRY, self._state)):
            if not (self._options.n_examples and ENTRY + rest.rstrip("0123456789") == self._entry):
                del self._state[ENTRY + rest]
        self._add_from(self._state)
        self._saved = self._seen.copy()

    def consider(self, batch: pa.RecordBatch, groups: Groups, result: Assignment | None) -> None:
        """Look through rows that have just been labelled."""
        if result is None or not self._options.n_examples:
            return
        groups, result = learned(groups, result)
        keys, sizes = self._indices(groups.keys), np.diff(groups.bounds)
        rows = np.repeat(self._seen[keys] - groups.bounds[:-1], sizes)
        rows += np.arange(len(rows))
        self._seen[keys] += sizes
        at = sampled(rows, result.novelty, self._k, keyed=bool(self._options.by))
        if not len(at):
            return
        owners = np.repeat(keys, np.diff(np.searchsorted(at, groups.bounds)))
        places = at if groups.places is None else groups.places[at]
        is_prepared = isinstance(self._models.example, PreparedCluster)
        lacking = holes(batch, places) if is_prepared else np.zeros(len(at), np.uint8)
        facts = RowFacts._make([owners, rows[at], *(values[at] for values in result[:5]), lacking])
        if is_prepared and self._options.learn:
            facts = with_lasting_ids(facts)
        if 2 * len(at) < len(batch):  # so that many batches can wait in little memory
            rising, places = _ranked(places, len(batch))  # the quickest order to copy them in
            batch = trimmed(batch, rising, self._needed())
        self._waiting.append(_Waiting(facts, batch, places))
        self._waiting_rows += len(at)
        self._waiting_bytes += batch.get_total_buffer_size()
        if (
            self._waiting_rows >= max(_WAITING_ROWS, 2 * sum(len(c.batch) for c in self._kept))
            or self._waiting_bytes >= _WAITING_BYTES
            or len(self._waiting) >= _WAITING_BATCHES
        ):
            self._reduce()

    def rows_so_far(self, key: str) -> int:
        return int(self._seen[self._index[key]])

    def merge(self, states: Sequence[Mapping[str, bytes]], label: Labeller) -> None:
        """Take in the later rows of other states, whose models these now include."""
        self._reduce()
        for state in states:
            self._add_from(state)
        self._kept = [_labelled(chunk, label) for chunk in self._kept]
        self._saved[:] = -1
        self._reduce()

    def save(self) -> None:
        if not len(shards := np.unique(self._shards[self._seen != self._saved])):
            return
        self._reduce()
        names = list(self._index)
        for shard in shards.tolist():
            is_in = self._shards == shard
            keys, numbers = np.flatnonzero(is_in), np.cumsum(is_in) - 1
            seen = dict(
                zip((names[k] for k in keys.tolist()), self._seen[keys].tolist(), strict=True)
            )
            parts = {"seen": json.dumps(seen).encode()}
            for chunk in self._kept:
                if len(places := np.flatnonzero(is_in[chunk.facts.key])):
                    facts, batch = chunk.take(places)
                    facts = facts._replace(key=numbers[facts.key])
                    parts[str(len(parts))] = KeptRows(facts, batch).to_bytes()
            self._state[f"{self._entry}{shard}"] = pack(parts)
        self._saved = self._seen.copy()

    def of(self, key: str, label: Labeller) -> dict[int, list[dict[str, Any]]]:
        """By cluster as `label` has them now, the nearest rows first."""
        self._reduce()
        found = []
        for chunk in self._kept:
            if len(places := np.flatnonzero(chunk.facts.key == self._index.get(key, -1))):
                facts, batch = _labelled(chunk.take(places), label)
                columns = facts.strangeness, facts.row, facts.cluster, facts.is_far
                found += [(*each, batch, at) for at, each in enumerate(zip(*columns, strict=True))]
        shown: dict[int, list[dict[str, Any]]] = {}
        for _, _, cluster, is_far, batch, place in sorted(found, key=lambda each: each[:2]):
            rows = shown.setdefault(int(cluster), [])
            if len(rows) < self._options.n_examples and not (rows and is_far):
                rows += [row for row in as_json(batch, [place]) if row not in rows]
        return shown

    def _indices(self, keys: Sequence[str]) -> Integers:
        found = np.fromiter(map(self._index.get, keys, repeat(-1)), np.int64, len(keys))
        if len(places := np.flatnonzero(found < 0)):
            new = [keys[place] for place in places.tolist()]
            found[places] = len(self._index) + np.arange(len(new))
            self._index.update(zip(new, found[places].tolist(), strict=True))
            self._shards = np.append(self._shards, [zlib.crc32(k.encode()) % _SHARDS for k in new])
            self._seen, self._saved = (np.pad(n, (0, len(new))) for n in (self._seen, self._saved))
        return found

    def _add_from(self, state: Mapping[str, bytes]) -> None:
        for _, data in under(self._entry, state):
            parts = unpack(data)
            seen = json.loads(parts.pop("seen"))
            keys = self._indices(list(seen))
            for facts, batch in map(KeptRows.from_bytes, parts.values()):
                own = keys[facts.key]
                self._kept.append(
                    KeptRows(facts._replace(key=own, row=facts.row + self._seen[own]), batch)
                )
            self._seen[keys] += list(seen.values())
        self._kept = one_for_each_schema(self._kept)

    def _reduce(self) -> None:
        """Choose among the kept rows and the waiting ones."""
        parts = [old.facts for old in self._kept] + [new.facts for new in self._waiting]
        bounds = np.cumsum([0, *(len(facts.row) for facts in parts)])
        if not bounds[-1]:
            return
        chosen = self._chosen(joined(parts))
        spans = zip(bounds, pairwise(np.searchsorted(chosen, bounds)), strict=False)
        picks = [chosen[first:last] - start for start, (first, last) in spans]
        chunks = [old.take(at) for old, at in zip(self._kept, picks, strict=False) if len(at)]
        for (facts, batch, places), at in zip(self._waiting, picks[len(self._kept) :], strict=True):
            if len(at):
                rows = trimmed(batch, places[at], self._needed())
                chunks.append(KeptRows(facts.take(at), rows))
        self._kept, self._waiting = one_for_each_schema(chunks), []
        self._waiting_rows = self._waiting_bytes = 0

    def _chosen(self, rows: RowFacts) -> Integers:
        options, model = self._options, self._models.example
        is_chosen = np.zeros(len(rows.row), bool)
        is_chosen[nearest_to_clusters(rows, options.n_examples, model.half_life)] = True
        is_chosen[farthest(rows, self._k, model.half_life, keyed=bool(options.by))] = True
        if options.by:  # a row for each center would take as much room as the models
            is_chosen |= (rows.row < self._k) & (self._seen[rows.key] < FEW_ROWS * self._k)
            if isinstance(model, PreparedCluster):  # whose first labels lag far behind its rows
                is_chosen |= (rows.row % KEYED_PERIOD == 0) & (self._seen[rows.key] < FIRST_ROWS)
        else:
            is_chosen[nearest_to_centers(rows, model.center_ids)] = True
        return np.flatnonzero(is_chosen)


def _ranked(places: Integers, count: int) -> tuple[Integers, Integers]:
    """Distinct places below `count` in rising order, and where each stands in that order."""
    is_taken, ranks = np.zeros(count, bool), np.empty(count, np.int32)
    is_taken[places] = True
    ranks[rising := np.flatnonzero(is_taken)] = np.arange(len(places))
    return rising, ranks[places].astype(np.int64)


def _labelled(chunk: KeptRows, label: Labeller) -> KeptRows:
    """By the clusters as they are now. A row keeps the novelty that it had when it came."""
    groups, result = label(chunk.batch)
    if result is None:
        return chunk.take(np.zeros(0, np.int64))
    facts, batch = chunk if groups.places is None else chunk.take(groups.places)
    return KeptRows(
        RowFacts(facts.key, facts.row, *result[:4], facts.novelty, facts.holes),
        batch,
    )
