"""The model of a raw table, as a user calls it. `learning` has how it takes its rows."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from okmflow.cluster import Assignment, NotFittedError, OnlineCluster, given
from okmflow.cluster.inputs import as_weights
from okmflow.cluster.native.state import ModelState
from okmflow.cluster.parameters import checked
from okmflow.cluster.results import BoolArray, FloatArray, Solution, joined

from . import saved
from .anomalies import PreparedDetector
from .block import Block
from .cells import Cells
from .column import Column
from .kinds import Choice
from .learning import BlockLearner, Progress, unlabelled
from .preparation import Preparation

_ENOUGH_ROWS = 100  # to settle the kinds when a run ends sooner


class PreparedCluster(BlockLearner):
    """An `OnlineCluster` that takes raw tables, with categories, holes and wild values.

    Rows are learned in blocks, which end at row counts that do not depend on the calls. A block
    updates each column's statistics first, and is then encoded by them. So a new category or a new
    range is known before any of its rows is learned. `centers`, `units` and the other arrays are
    in the encoded features, which `columns` explains.

    Args:
        k: How many clusters to label, or `auto`.
        prepare: By column: its kind, or a mapping with `as` and `weight`. The kinds are `number`,
            `log`, `category`, `vector` and `ignore`. Columns that are not named are automatic.
        features: If given, the only columns to use.
        **arguments: `max_centers`, `half_life`, `seed`, `max_k` and `anomaly`, as for
            `OnlineCluster`.

    Examples:
        >>> model = PreparedCluster(k=2)
        >>> _ = model.update({"plan": ["basic", "plus"] * 20, "calls": [1, 90, None, 80] * 10})
        >>> {column.name: column.kind for column in model.columns}
        {'plan': 'category', 'calls': 'number'}
        >>> model.predict({"plan": ["basic", None], "calls": [None, 85]}).cluster.tolist()
        [0, 1]
    """

    _new_detector = PreparedDetector

    def __init__(
        self,
        k: Any,
        prepare: Mapping[str, Any] | None = None,
        features: Iterable[str] | None = None,
        **arguments: Any,
    ) -> None:
        super().__init__(k, **arguments)
        if self.scale != "none":
            raise ValueError("`prepare` does the scaling, so leave out `scale`")
        self._parameters = given.given_units(self._parameters)
        self._state = ModelState.new(self._parameters)
        choices = dict.fromkeys(features or (), Choice("any"))
        for name, said in (prepare or {}).items():
            choices[name] = Choice.of(name, said, choices.get(name, Choice()))
        self._preparation = Preparation(choices, Choice("ignore" if features else "auto"))
        self._progress = Progress()
        self._waiting = []

    @property
    def columns(self) -> list[Column]:
        """Every column that the model has seen, with its kind and the reason for it."""
        return self._preparation.columns()

    @property
    def n_seen(self) -> int:  # type: ignore[override]
        """With the rows that wait for their block to end."""
        return int(self._state.header.n_seen) + self._n_waiting

    @property
    def choices(self) -> tuple[Mapping[str, Choice], Choice]:
        """What `prepare` and `features` said of some columns, and of all others."""
        return self._preparation.choices, self._preparation.others

    @property
    def is_settled(self) -> bool:
        """Whether the kinds are fixed. Until then the model holds all its rows."""
        return self._progress.is_settled

    def update(self, rows: Any, sample_weight: ArrayLike | None = None) -> Assignment:
        """Label each row by the blocks before it, and then learn it.

        Args:
            rows: A pandas, Polars or Arrow table, or a dictionary of columns.
            sample_weight: How many rows each row stands for.

        Returns:
            Five values for each row. One without a value in any used column has the cluster −1.
        """
        cells, weights = _weighted(rows, sample_weight)
        with self._lock:
            self.unpin()
            if not len(cells):
                return self._scored(cells, unlabelled(0))
            if not self._detector:
                return self._label_and_take(cells, weights)
            return cast(
                Assignment, self._detector.update(self, cells, weights, self._label_and_take)
            )

    def learn(self, rows: Any, sample_weight: ArrayLike | None = None) -> None:
        """`update` without the labels, which is faster. Call `flush` after the last rows.

        Args:
            rows: As for `update`.
            sample_weight: As for `update`.
        """
        cells, weights = _weighted(rows, sample_weight)
        cells, weights = cells[weights > 0], weights[weights > 0]
        with self._lock:
            if self._detector:
                self._detector.update(self, cells, weights, self._take_all)
            else:
                self._take_all(cells, weights)

    def flush(self, *, settle: bool = False) -> None:
        """Learn the waiting rows now. Later results then depend on when this was called.

        Args:
            settle: Whether to fix the kinds even from fewer than 100 rows.
        """
        with self._lock:
            has_waiting = self._n_waiting
            self._flush(settle=settle or self._progress.rows >= _ENOUGH_ROWS)
            if self._detector and (has_waiting or self._detector.is_behind):
                self._detector.renew(self, is_last=True)

    def predict(self, rows: Any, *, are_learned: bool = False) -> Assignment:
        """Label rows as `update` would label the next one, and learn nothing.

        Args:
            rows: As for `update`.
            are_learned: As for `OnlineCluster.predict`.
        """
        with self._lock:
            if not self._progress.rows:
                raise NotFittedError("the model has seen no row yet: call `update` first")
            cells, step = Cells.of(rows), self._longest_block
            starts = range(0, len(cells) or 1, step)
            labels = joined([self._label(self._encoded(cells[at : at + step])) for at in starts])
            return self._scored(cells, labels, are_learned)

    def encode(self, rows: Any) -> FloatArray:
        """The rows in the model's features, with NaN for holes.

        Args:
            rows: As for `update`.
        """
        with self._lock:
            return self._encoded(Cells.of(rows)).rows

    def usable(self, rows: Any) -> BoolArray:
        """Which rows have a value in a column that the model uses.

        Args:
            rows: As for `update`.
        """
        return np.asarray(~np.isnan(self.encode(rows)).all(axis=1))

    def first_solution(self) -> Solution:
        """`solve` for a model whose clusters have labelled no row yet.

        If `k="auto"` would have this summary and choose this k, they are its very clusters and
        numbers. So a k that was chosen can be written down without changing the result.
        """
        auto = checked("auto", self.mode, None, self.delta, "none", None, self.seed)
        if not self.max_k and self.max_centers == auto.max_centers:
            twin = self.with_k("auto")
            twin._state.header.fitted_at = 0  # or it would keep the numbers that it has
            if len((solution := twin.solve()).centers) == self.k:
                return solution
        return self.solve()

    def flushed(self) -> Self:
        """A copy that has learned all its rows and holds none, as is fit to be exported."""
        model = self.copy()
        model.flush(settle=True)
        return model

    def blank(self) -> Self:
        """A model of no rows that has this one's kinds, so that the two can be merged."""
        model = self.flushed()
        model._start(model._preparation.blank())
        model._progress = Progress(is_settled=model.is_settled)
        model._detector = model._detector and PreparedDetector()
        return model

    @classmethod
    def _around(
        cls, plain: OnlineCluster, preparation: Preparation, progress: Progress, *waiting: Block
    ) -> Self:
        model = cls._made_of(plain._parameters, plain._names, plain._state)
        model._preparation, model._progress, model._waiting = preparation, progress, list(waiting)
        return model

    def _plain(self) -> OnlineCluster:
        return OnlineCluster._made_of(self._parameters, self._names, self._state.copy())

    def copy(self) -> Self:
        with self._lock:
            preparation, progress = deepcopy(self._preparation), replace(self._progress)
            model = self._around(self._plain(), preparation, progress, *self._waiting)
            model._detector = self._detector and self._detector.copy()
            return model

    def _encoded_alone(self) -> bytes:
        waiting = Block.joined(self._waiting)
        return saved.encode(self._preparation, self._progress, super()._encoded_alone(), waiting)

    @classmethod
    def _decoded_alone(cls, data: bytes) -> Self:
        preparation, progress, plain, waiting = saved.decode(data)
        model = cls._around(OnlineCluster.from_bytes(plain), preparation, Progress(**progress))
        if (model.n_features or 0) != len(preparation.space.keys):
            raise ValueError("the model is damaged (its features do not fit its columns)")
        model._waiting = [waiting] if waiting.n_rows else []
        return model

    @classmethod
    def merge(cls, models: Iterable[OnlineCluster]) -> Self:
        """One model of all the models' rows.

        Args:
            models: Prepared models. Start each from one `blank`, so that they agree on the kinds.
        """
        given_models = list(models)
        parts = [model.flushed() for model in given_models if isinstance(model, cls)]
        if not parts or len(parts) < len(given_models):
            raise ValueError("there must be models to merge, and either all or none be prepared")
        preparation = Preparation.merged([part._preparation for part in parts])
        for part in parts:
            part._move_to(preparation.space, part._preparation.space)
        rows = sum(part._progress.rows for part in parts)
        plain = OnlineCluster.merge(part._plain() for part in parts)
        is_settled = any(part.is_settled for part in parts)
        merged = cls._around(plain, preparation, Progress(rows, rows, is_settled))
        return merged._with_samples_of(parts)


def _weighted(rows: Any, sample_weight: ArrayLike | None) -> tuple[Cells, FloatArray]:
    weights = as_weights(sample_weight, len(cells := Cells.of(rows)))
    return cells, np.ones(len(cells)) if weights is None else weights
