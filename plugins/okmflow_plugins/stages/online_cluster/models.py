"""A stage's models, by key: learning, final labels, and what a checkpoint stores of them."""

import threading
from collections.abc import Mapping, MutableMapping, Sequence
from concurrent.futures import Future, wait
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from okmflow.cluster import Assignment, CapacityError, OnlineCluster, predict_groups, update_groups
from okmflow.plugin import Context, PipelineError, RunError, spell_option

from .changes import check_resumed, solved_again
from .keys import ONLY_KEY, Groups, shown
from .options import ClusterOptions
from .origin import starting_model
from .packing import pack, under, unpack

_ENTRY = "model/"
_MOST_JUMPS_NOTED = 3
_POLL_SECONDS = 0.05


class _Reported(NamedTuple):
    """What the metrics know of a model."""

    n_centers: int
    total_loss: float
    n_scale_changes: int


def _wait_for_kernels(context: Context) -> None:
    """Compile before any row is read, so that a stop need not wait for it in order to drain."""
    loaded: Future[object] = Future()

    def load() -> None:
        try:
            loaded.set_result(OnlineCluster(1).update([[0.0]]))
        except BaseException as error:
            loaded.set_exception(error)

    threading.Thread(target=load, name="okmflow-kernels", daemon=True).start()
    while not wait([loaded], _POLL_SECONDS).done:
        if context.stopping.is_set():
            return
    loaded.result()


def stored_model(state: Mapping[str, bytes]) -> OnlineCluster | None:
    """Any one model of a checkpoint."""
    return next((_decoded(data) for _, data in under(_ENTRY, state)), None)


def _decoded(data: bytes) -> OnlineCluster:
    try:
        return OnlineCluster.from_bytes(data)
    except ValueError as error:
        raise RunError(f"cannot use the model in the checkpoint: {error}") from None


class Models:
    """Every model is in memory. Those that have changed are stored, as `model/KEY`."""

    def __init__(
        self, options: ClusterOptions, context: Context, state: MutableMapping[str, bytes]
    ) -> None:
        self.options = options
        self._context = context
        self._state = state
        self.by_key: dict[str, OnlineCluster] = {}
        self.places: dict[str, int] = {}
        """The order in which the keys' models were made, and so lie in memory."""
        self.feature_names: tuple[str, ...] | None = None
        """For anomalies' reasons."""
        self._changed: dict[str, _Reported] = {}
        self._centers = 0
        self._loss = 0.0
        self._jumps = 0

    def load(self) -> None:
        _wait_for_kernels(self._context)
        if self.options.is_frozen_file:
            self._add(ONLY_KEY, self.template)
        else:
            for key, data in under(_ENTRY, self._state):
                self._add(key, self._resumed(data))
        if not (self.by_key or self.options.learn):
            raise PipelineError("`learn: false` needs a `model`, or a checkpoint that holds one")
        if not self.by_key:
            self.template.copy()  # so that a bad file is refused before any row is read
        self._set_gauges()

    def _resumed(self, data: bytes) -> OnlineCluster:
        model = _decoded(data)
        size = self.options.max_centers if self.options.model else self.template.max_centers
        check_resumed(model, self.options, size)
        return self._with_anomaly(model)

    def _with_anomaly(self, model: OnlineCluster) -> OnlineCluster:
        if self.options.anomaly and model.n_seen and not model.anomaly:
            lasting = (
                "for up to 512 rows"
                if self.options.learn
                else "and can be too low. For a measured one, learn the model with `anomaly`"
            )
            self._context.note(
                f"The model has learned without `anomaly`, so `anomaly_p` is estimated {lasting}."
            )
        model.anomaly = self.options.anomaly
        return model

    def follow_k(self) -> None:
        """Solve and store the models whose k is not that of the options."""
        for key, model in solved_again(self.by_key, self.options, self._context):
            self.by_key[key] = model
            self._state[_ENTRY + key] = model.to_bytes()

    def _add(self, key: str, model: OnlineCluster) -> OnlineCluster:
        self.by_key[key], self.places[key] = model, len(self.places)
        self._centers += model.n_centers
        self._loss += model.total_loss
        return model

    @cached_property
    def template(self) -> OnlineCluster:
        """What a new model copies. Its file is read late: a resumed run can do without it."""
        return self._with_anomaly(starting_model(self.options))

    @property
    def example(self) -> OnlineCluster:
        """Any one model, for what they all have in common."""
        return next(iter(self.by_key.values())) if self.by_key else self.template

    def learn(self, groups: Groups, *, choose_k: bool = True) -> Assignment:
        weights, weightless = groups.weights, set[str]()
        if weights is not None:
            weightless.update(
                compress(groups.keys, np.add.reduceat(weights, groups.bounds[:-1]) == 0)
            )
        models = [
            self._copy_of(key) if key in weightless else self._to_change(key) for key in groups.keys
        ]
        self._name_features(models)
        if models[0].mode == "paper":
            self._context.warn(
                f"{spell_option('mode', 'paper')} keeps nearly every distinct row, so its state "
                "grows with the input, and so does the time for a row. "
                f"{spell_option('mode', 'compact')} stays small."
            )
        try:
            if len(models) == 1 and (choose_k or not models[0].max_k):
                return models[0].update(groups.rows, weights)
            return update_groups(models, groups.rows, groups.bounds, weights, choose_k=choose_k)
        except CapacityError:
            raise RunError(
                f"{spell_option('mode', 'paper')} has reached `max_centers: "
                f"{models[0].max_centers}`. Raise it, and the next run goes on from the last "
                f"checkpoint; or start over in {spell_option('mode', 'compact')}, whose size is "
                "bounded."
            ) from None

    def study(self, groups: Groups) -> None:
        """Learn rows whose labels are not wanted."""
        for key in groups.keys if self.options.anomaly else ():
            if key in self.by_key or groups.weights is None:
                self._to_change(key).anomaly = False  # the second pass learns these rows anew
        self.learn(groups, choose_k=False)

    def predict(self, groups: Groups) -> Assignment:
        models = [self.by_key[key] for key in groups.keys]
        self._name_features(models)
        if len(models) == 1:
            return models[0].predict(groups.rows, are_learned=self.options.learn)
        return predict_groups(models, groups.rows, groups.bounds, are_learned=self.options.learn)

    def _name_features(self, models: Sequence[OnlineCluster]) -> None:
        for model in models if self.feature_names else ():
            model.feature_names = model.feature_names or self.feature_names

    def _copy_of(self, key: str) -> OnlineCluster:
        """Labels as the model from `_to_change` would, and is not kept."""
        model = (self.by_key.get(key) or self.template).copy()
        if self.options.labels == "live":
            model.unpin()
        return model

    def _new(self, key: str) -> OnlineCluster:
        return self.template.copy()

    def finished(self, model: OnlineCluster) -> OnlineCluster:
        """A copy to look at or to export."""
        return model.copy()

    @property
    def complaint(self) -> str | None:
        """Why no row has been labelled, if the models are to blame."""
        return None

    def _to_change(self, key: str) -> OnlineCluster:
        """A key's model, made if need be, which the next checkpoint will store."""
        if key in self._changed:
            return self.by_key[key]
        if (model := self.by_key.get(key)) is None:
            if len(self.by_key) >= self.options.max_keys:
                raise RunError(
                    f"the key {shown(key)[:80]!r} is one more than `max_keys: "
                    f"{self.options.max_keys}` allows. Check `by`, or raise `max_keys`: "
                    "the next run then goes on from the last checkpoint."
                )
            model = self._add(key, self._new(key))
        if self.options.labels == "live" and model.pinned:
            model.unpin()
        self._changed[key] = _Reported(model.n_centers, model.total_loss, model.n_scale_changes)
        return model

    def save(self) -> None:
        """Store the models that have changed, and report on them."""
        # In the same order each time, so that a backend goes through its file just once.
        for key in sorted(self._changed, key=self.places.__getitem__):
            model, before = self.by_key[key], self._changed[key]
            self._state[_ENTRY + key] = model.to_bytes()
            self._centers += model.n_centers - before.n_centers
            self._loss += model.total_loss - before.total_loss
            if (new_changes := model.n_scale_changes - before.n_scale_changes) > 0:
                self._context.count("scale_changes", new_changes)
                for row in model.scale_changes[-new_changes:]:
                    self._context.scale_changed(row)
                # A model's first change only sets its scale, as soon as it has k + 1 distinct rows.
                if jumps := min(new_changes, model.n_scale_changes - 1):
                    for row in model.scale_changes[-jumps:]:
                        self._note_jump(key, row)
        self._changed.clear()
        self._set_gauges()

    def _note_jump(self, key: str, row: int) -> None:
        self._jumps += 1
        if self._jumps > _MOST_JUMPS_NOTED:
            self._context.note("The spread grew sharply at other rows too: see `okmflow report`.")
            return
        model = f"the model for {shown(key)[:80]!r}" if self.options.by else "the model"
        self._context.note(
            f"The spread of the data had grown sharply by row {row:,} of {model}, so earlier "
            "clusters may have merged. Look there for an outlier, a change of units, or a "
            "feature that keeps growing."
        )

    def _set_gauges(self) -> None:
        self._context.gauge("centers", self._centers)
        self._context.gauge("loss", self._loss)

    def findings(self) -> bytes:
        """Each changed model as it was last stored, but labelling by the clusters it has now.

        A solution is numbered like the clusters before it, so numbers last from run to run.
        """
        pinned = {}
        for key in self._changed:
            stored = self._state.get(_ENTRY + key)
            model = self._resumed(stored) if stored else self.template.copy()
            model.pin(self.by_key[key].solve())
            pinned[key] = model.to_bytes()
        return pack(pinned)

    def adopt(self, findings: bytes) -> None:
        for key, data in unpack(findings).items():
            self._to_change(key)
            self.by_key[key] = OnlineCluster.from_bytes(data)

    def options_for_share(self) -> ClusterOptions:
        """Options for empty models that can later be merged into these."""
        example = self.example
        if example.mode == "paper" or example.half_life:
            option = "half_life" if example.half_life else "mode: paper"
            raise PipelineError(
                f"`{option}` depends on the order of all rows, so workers cannot share the "
                "learning. Leave it out, or run without Dask."
            )
        return self.options.model_copy(update=example.arguments | {"model": None})

    def start_share_of(self, original: "Models") -> None:
        """On a worker, before these learn rows that will be merged into the `original`."""

    def merge(self, states: Sequence[Mapping[str, bytes]]) -> list[dict[str, int]]:
        """Add the models of other states. Returns how many rows came before each of them."""
        found: dict[str, list[tuple[int, bytes]]] = {}
        for index, state in enumerate(states):
            for key, data in under(_ENTRY, state):
                found.setdefault(key, []).append((index, data))
        rows_before: list[dict[str, int]] = [{} for _ in states]
        for key, others in found.items():
            own = self._to_change(key)
            parts, rows = [own] if own.n_seen else [], own.n_seen
            for index, data in others:
                parts.append(OnlineCluster.from_bytes(data))
                rows_before[index][key] = rows
                rows += parts[-1].n_seen
            self.by_key[key] = OnlineCluster.merge(parts) if len(parts) > 1 else parts[0]
        return rows_before

    def pin_changed(self) -> None:
        """Have each model that has changed label by the best clusters that it gives now."""
        for key in self._changed:
            self.by_key[key].pin(self.by_key[key].solve())
