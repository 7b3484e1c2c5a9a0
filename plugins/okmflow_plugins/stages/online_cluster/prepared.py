"""A stage's models under `prepare`. Under `labels: final` they learn in the first pass only."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, cast

from okmflow.cluster import Assignment, OnlineCluster
from okmflow.plugin import PipelineError
from okmflow.prepare import Cells, PreparedCluster

from .arrays import Floats, joined
from .changes import has_other_k
from .features.raw import nothing_to_use
from .keys import Groups
from .models import Models, stored_model
from .options import ClusterOptions
from .origin import starting_model
from .packing import pack

_KINDS = "kinds"
"""The entry for the model without rows that Dask's workers start from, so that they agree."""


def is_prepared(options: ClusterOptions, state: Mapping[str, bytes]) -> bool:
    """A `model` may be, without the option."""
    if options.prepare is not None or options.model is None:
        return options.prepare is not None
    resumed = None if options.is_frozen_file else stored_model(state)
    return isinstance(resumed or starting_model(options), PreparedCluster)


class PreparedModels(Models):
    _previewed: PreparedCluster | None = None
    _original: "PreparedModels | None" = None
    """For a worker's share, the models that it will be merged into."""

    def load(self) -> None:
        super().load()
        if not isinstance(self.example, PreparedCluster):  # an early checkpoint has no such option
            raise PipelineError(
                "`prepare` has been added since the checkpoint. Take it out, or start over with "
                "--fresh."
            )

    def learn(self, groups: Groups, *, choose_k: bool = True) -> Assignment:
        parts = []
        for key, cells, weights in _each(groups):
            is_weightless = weights is not None and not weights.any()
            model = self._copy_of(key) if is_weightless else self._to_change(key)
            parts.append(model.update(cells, weights))
        return joined(parts)

    def study(self, groups: Groups) -> None:
        for key, cells, weights in _each(groups):
            if weights is None or weights.any():
                cast(PreparedCluster, self._to_change(key)).learn(cells, weights)

    def predict(self, groups: Groups) -> Assignment:
        pairs = ((self.by_key[key], cells) for key, cells, _ in _each(groups))
        return joined([each.predict(rows, are_learned=self.options.learn) for each, rows in pairs])

    def findings(self) -> bytes:
        self.pin_changed()
        return pack({key: self.by_key[key].to_bytes() for key in self._changed})

    def pin_changed(self) -> None:
        is_first = not (self.options.by or self.options.model or stored_model(self._state))
        for key in self._changed:
            (model := cast(PreparedCluster, self.by_key[key])).flush()
            if model.n_centers:
                model.pin(model.first_solution() if is_first else model.solve())
        if complaint := self.complaint:
            raise PipelineError(complaint)

    @property
    def complaint(self) -> str | None:
        if self.by_key and not any(model.n_centers for model in self.by_key.values()):
            return nothing_to_use(self.example)
        return None

    def finished(self, model: OnlineCluster) -> OnlineCluster:
        return cast(PreparedCluster, model).flushed()

    # Dask

    def preview(self, cells: Cells) -> bool:
        """Settle the kinds from the first rows, whatever their keys."""
        if not self.options.learn:
            return True
        self._previewed = model = self._previewed or cast(PreparedCluster, self.template.copy())
        model.learn(cells)
        # There is no later call if the input ends first.
        self._state[_KINDS] = model.blank().to_bytes()
        return model.is_settled

    def start_share_of(self, original: Models) -> None:
        self._original = cast(PreparedModels, original)
        kinds = self._original._state.get(_KINDS)
        self.template = PreparedCluster.from_bytes(kinds) if kinds else original.template
        self.template.anomaly = self.options.anomaly
        if (options := original.options).k and has_other_k(self.template, options):
            self.template = self.template.with_k(options.k, options.max_k, options.max_centers)

    def _new(self, key: str) -> OnlineCluster:
        if self._original and (own := self._original.by_key.get(key)):
            return cast(PreparedCluster, own).blank()
        return super()._new(key)

    def save(self) -> None:
        for key in self._changed if self._original else ():
            cast(PreparedCluster, self.by_key[key]).flush()
        super().save()


def _each(groups: Groups) -> Iterator[tuple[str, Any, Floats | None]]:
    for key, (start, end) in zip(groups.keys, pairwise(groups.bounds.tolist()), strict=True):
        weights = None if groups.weights is None else groups.weights[start:end]
        yield key, groups.rows[start:end], weights
