"""What Python calls: every kernel here is exported, and takes its arguments in a structure."""

from ..native.compiler import kernel, model_at
from ..native.layout import Ranking, Scoring, Work
from ..native.simd import prefetch
from .anomaly import rank_values, score_rows
from .batches import learn_rows, predict_rows
from .compact.units import find_roundings, measure_variances
from .kmeans import FEW_CLUSTERS, hartigan, lloyd, local_search
from .search.holes import fill_holes
from .search.index import rebuild_index
from .search.screen import build_screen
from .splits import split_and_merge
from .ward import merge_down

_CACHE_LINE, _BYTES_FOR_A_ROW = 64, 2048


@kernel
def learn(work: Work) -> None:
    learn_rows(model_at(work.model), 0, work.target, work)


@kernel
def predict(work: Work) -> None:
    predict_rows(model_at(work.model), 0, work.target, work)


@kernel
def learn_groups(work: Work) -> None:
    for index in range(work.target):
        model, start, end = work.models[index], work.bounds[index], work.bounds[index + 1]
        if work.model_bytes <= _BYTES_FOR_A_ROW * (end - start):  # they will touch most of it
            for place in range(model, model + work.model_bytes, _CACHE_LINE):
                prefetch(place)
        learn_rows(model_at(model), start, end, work)


@kernel
def predict_groups(work: Work) -> None:
    for index in range(work.target):
        predict_rows(model_at(work.models[index]), work.bounds[index], work.bounds[index + 1], work)


@kernel
def prepare(work: Work) -> None:
    """Bring the search index up to date, after Python has changed a model."""
    rebuild_index(model_at(work.model), work.tile)


@kernel
def shrink(work: Work) -> None:
    """Merge a summary that is at its means down to `work.target` centers."""
    build_screen(model_at(work.model).summary)
    merge_down(model_at(work.model).summary, work.target, work)


@kernel
def fit(work: Work) -> None:
    """Fit the clusters thoroughly, with `work.target` tries at a swap."""
    model = model_at(work.model)
    if model.clusters.count > FEW_CLUSTERS:
        split_and_merge(model.summary, model.clusters, 1e-6, work)
    local_search(model.summary, model.clusters, model.seed, work.target, True, work)
    hartigan(model.summary, model.clusters, work)


@kernel
def assign(work: Work) -> None:
    """Leave in `work.fit` the cluster of each center's mean."""
    model = model_at(work.model)
    lloyd(model.summary, model.clusters, work.fit, 0, 0.0, work)


@kernel
def variances(work: Work) -> None:
    """Leave each feature's variance in `work.vector`."""
    measure_variances(model_at(work.model).summary, work.vector)


@kernel
def roundings(work: Work) -> None:
    """Leave 1 in `work.vector` for each feature whose means differ only by rounding."""
    find_roundings(model_at(work.model).summary, work.vector)


@kernel
def fill_from_summary(work: Work) -> None:
    """Fill the holes of `work.target` rows in place."""
    fill_holes(model_at(work.model).summary, work.input, work.target, work)


@kernel
def fill_from_clusters(work: Work) -> None:
    fill_holes(model_at(work.model).clusters, work.input, work.target, work)


@kernel
def score(job: Scoring) -> None:
    score_rows(job)


@kernel
def rank(job: Ranking) -> None:
    rank_values(job)
