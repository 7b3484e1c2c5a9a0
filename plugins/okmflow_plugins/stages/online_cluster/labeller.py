"""The blocking work on one batch: features in, five columns out."""

from collections.abc import MutableMapping, Sequence

import numpy as np
import pyarrow as pa

from okmflow.plugin import Context, PipelineError, RunError
from okmflow.tables import find_column

from . import columns, features, keys
from .advice import Gaps, mention_dominant_feature
from .arrays import Floats, take_rows
from .features import Feature
from .keys import Groups
from .models import Models
from .novel import NovelRows
from .options import ClusterOptions
from .selection import Selection, listed


class Labeller:
    """The features are stored once chosen, so no later batch, file or run can change them."""

    def __init__(
        self, options: ClusterOptions, context: Context, state: MutableMapping[str, bytes]
    ) -> None:
        self._options = options
        self._context = context
        self._state = state
        self.models = Models(options, context, state)
        self.novel = NovelRows(state, keyed=bool(options.by))
        self.features: list[Feature] | None = None
        self.selection = Selection(options, context)
        self._gaps = Gaps()
        self._schemas: tuple[pa.Schema, pa.Schema] | None = None

    def load(self) -> None:
        self.models.load()
        self.novel.load()
        # A frozen model may be replaced between runs, and brings the names of its own features.
        follows_file = not self._options.learn and self._options.model and self._model_names()
        if "features" in self._state and not follows_file:
            self.features = self._fitted_to_model(features.from_bytes(self._state["features"]))

    def save(self) -> None:
        self.models.save()
        self.novel.save()
        if self.features:
            self._state["features"] = features.to_bytes(self.features)

    def label(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        groups = self.groups(batch)
        schema = self._output_schema(batch)
        if groups.keys:
            if self._options.learn:
                result = self.models.learn(groups)
                self.novel.consider(batch, groups, result, self.models.by_key)
            else:
                result = self.models.predict(groups)
            added = columns.in_row_order(result, groups.places, batch.num_rows)
        else:
            added = columns.all_null(batch.num_rows)
        if unlabelled := batch.num_rows - len(groups.rows):
            self._context.count("rows_unlabelled", unlabelled)
        return pa.RecordBatch.from_arrays([*batch.columns, *added], schema=schema)

    def study(self, batch: pa.RecordBatch) -> None:
        """Learn, but keep no record and make no output."""
        groups = self.groups(batch)
        self._output_schema(batch)  # so that a clash is reported before the whole first pass
        if groups.keys:
            self.models.learn(groups)

    def advise(self) -> None:
        """Say what only the end of a run can tell."""
        if self.selection.complaint:
            self._context.fail_at_end(f"no row could be labelled: {self.selection.complaint}")
        self._gaps.report(self._context)
        if self.features and self._schemas and self._options.learn:
            models = self.models.by_key.values()
            mention_dominant_feature(models, features.coordinates(self.features), self._context)

    def groups(self, batch: pa.RecordBatch) -> Groups:
        if self.features is None:
            if (chosen := self.selection.choose(batch, self._model_names())) is None:
                return Groups([], np.empty((0, 0)), np.zeros(1, np.int64), None)
            self.features = self._fitted_to_model(chosen)
        rows = features.matrix(batch, self.features)
        usable = self.models.example.usable(rows)
        self._gaps.add(rows, usable, self.features)
        if self._options.by:
            return self._by_key(batch, rows, usable)
        places = None if usable.all() else np.flatnonzero(usable)
        rows = rows if places is None else take_rows(rows, places)
        return Groups([keys.ONLY_KEY] if len(rows) else [], rows, np.array([0, len(rows)]), places)

    def _by_key(self, batch: pa.RecordBatch, rows: Floats, usable: np.ndarray) -> Groups:
        names, codes = keys.group([self._key_column(batch, name) for name in self._options.by])
        if not self._options.learn:
            usable = usable & np.array([name in self.models.by_key for name in names])[codes]
        places = np.flatnonzero(usable)
        # NumPy's stable sort is a radix sort only for integers of up to 16 bits.
        codes = codes[places].astype(np.min_scalar_type(len(names)))
        places = places[np.argsort(codes, kind="stable")]
        sizes = np.bincount(codes)
        present = np.flatnonzero(sizes)
        bounds = np.concatenate([[0], np.cumsum(sizes[present])])
        present_names = [names[code] for code in present.tolist()]
        return Groups(present_names, take_rows(rows, places), bounds, places)

    def _key_column(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        if (found := find_column(batch, name)) is None:
            self._context.warn(f"some rows have no column {name!r}, so their key is null")
            return pa.nulls(batch.num_rows)
        if pa.types.is_nested(found[1].type):
            raise RunError(f"`by` needs plain values, but {name!r} holds lists or objects")
        return found[1]

    def _output_schema(self, batch: pa.RecordBatch) -> pa.Schema:
        if self._schemas is None or not batch.schema.equals(self._schemas[0], check_metadata=True):
            # A clash in the first rows of a live stream is how its rows are, and not a stray.
            is_stray = self._schemas is not None and not self._context.finite
            warn = self._context.warn if is_stray else None
            labelled = columns.labelled_schema(batch.schema, self._options.prefix, warn)
            self._schemas = (batch.schema, labelled)
            if self.features and not (self._options.features or self._options.model):
                self.selection.mention_left_out(batch, self.features)
        return self._schemas[1]

    def _model_names(self) -> Sequence[str]:
        return self.models.example.feature_names or ()

    def _fitted_to_model(self, chosen: list[Feature]) -> list[Feature]:
        """The features in the model's order, if they have the names that it knows."""
        width, names = self.models.example.n_features, self._model_names()
        given = features.coordinates(chosen)
        if width not in (None, len(given)):
            raise PipelineError(
                f"the model has {width} features{f' ({listed(names)})' if names else ''}, but the "
                f"input gives {len(given)} ({listed(given)}). Name the right ones in `features`."
            )
        order = {name.strip().casefold(): place for place, name in enumerate(names)}
        if len(order) == len(given) and order.keys() == {name.strip().casefold() for name in given}:
            return sorted(chosen, key=lambda one: order[one.coordinates[0].strip().casefold()])
        return chosen
