"""What the summary says at the end of a run, when the results may not be what was wanted."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from okmflow import OnlineCluster
from okmflow.plugin import Context

from .arrays import Floats, Mask
from .features import Feature
from .selection import listed

_LARGEST = 1e140  # as for `OnlineCluster.usable`
_NEARLY_ALL = 0.95
_FEWEST_ROWS = 20
_MOST_MODELS_ASKED = 100


class Gaps:
    """Counts which features the rows that went unlabelled were lacking."""

    def __init__(self) -> None:
        self._rows = 0
        self._lacking: Counter[str] = Counter()

    def add(self, rows: Floats, usable: Mask, features: Sequence[Feature]) -> None:
        self._rows += len(rows)
        if usable.all():
            return
        starts = np.cumsum([0, *(feature.length or 1 for feature in features[:-1])])
        are_numbers = np.abs(rows[~usable]) <= np.float64(_LARGEST)
        lacking = np.logical_or.reduceat(~are_numbers, starts, axis=1).sum(axis=0)
        for index in np.flatnonzero(lacking).tolist():
            self._lacking[features[index].name] += int(lacking[index])

    def to_bytes(self) -> bytes:
        return json.dumps([self._rows, self._lacking]).encode()

    def merge(self, data: bytes) -> None:
        rows, lacking = json.loads(data)
        self._rows += rows
        self._lacking.update(lacking)

    def report(self, context: Context) -> None:
        if not self._lacking:
            return
        worst = self._lacking.most_common()
        counts = listed(f"{name} ({count:,})" for name, count in worst)
        if 2 * worst[0][1] <= self._rows:
            context.note(f"Rows without a label, by the feature they lack: {counts}.")
        else:
            context.warn(
                f"most rows have no label, for lack of a number in: {counts}. "
                "Choose other columns with `features` or `exclude`."
            )


def mention_dominant_feature(
    models: Iterable[OnlineCluster], names: Sequence[str], context: Context
) -> None:
    """Say so if one feature alone decides the clusters, as an id or a timestamp would."""
    variances = np.zeros(len(names))
    for model in islice(models, _MOST_MODELS_ASKED):
        if model.scale == "none" and model.n_seen >= _FEWEST_ROWS:
            variances += model.feature_variances
    if len(names) > 1 and variances.max() > _NEARLY_ALL * variances.sum():
        name, share = names[int(variances.argmax())], variances.max() / variances.sum()
        context.warn(
            f"{name!r} carries {share:.1%} of the variance, so it alone decides the clusters. "
            "Use `scale: standard` to weigh the features equally, or `exclude` it if it is an id "
            "or a time."
        )
