"""What Python calls. Each takes its arguments in a `Work`, and returns one integer."""

from okmflow.cluster.layout import CHUNK, Work

from .compiler import kernel
from .fit import improve
from .learn import CENTER_ID, ONLINE_LOSS, column, learn_rows, measure, report
from .refresh import catch_up, measure_variances
from .rows import first_unusable, gather
from .screen import rebuild, search
from .simd import as_integers, model_at
from .ward import condense


@kernel
def check(work: Work) -> int:
    return first_unusable(model_at(work.model), work)


@kernel
def learn(work: Work) -> int:
    """Teach each model its rows. Returns the first that lacks room, or the number of models."""
    for index in range(work.first_model, work.n_models):
        model = model_at(work.models[index])
        start, end, summary = work.bounds[index], work.bounds[index + 1], model.summary
        most = model.max_centers + 1
        most = summary.count + end - start if summary.count + end - start < most else most
        if not most + model.is_paper * model.k <= summary.capacity <= work.capacity:
            return index
        learn_rows(model, start, end, work)
    return work.n_models


@kernel
def predict(work: Work) -> int:
    for index in range(work.n_models):
        model, end = model_at(work.models[index]), work.bounds[index + 1]
        for start in range(work.bounds[index], end, CHUNK):
            count = CHUNK if start + CHUNK <= end else end - start
            gather(model, start, count, work)
            measure(model, start, count, work)
            for at in range(start, start + count):
                center = as_integers(column(work, CENTER_ID, at))[0]
                report(model, at, center, column(work, ONLINE_LOSS, at)[0], work)
    return 0


@kernel
def prepare(work: Work) -> int:
    """Bring the screens up to date, after Python has changed a model."""
    model = model_at(work.model)
    rebuild(model.summary, work.probe)
    rebuild(model.clusters, work.probe)
    return 0


@kernel
def shrink(work: Work) -> int:
    """Merge the summary down to `work.target` centers."""
    summary = model_at(work.model).summary
    catch_up(summary, work)
    condense(summary, work.target, work)
    rebuild(summary, work.probe)
    return 0


@kernel
def fit(work: Work) -> int:
    """Fit the clusters thoroughly, with `work.target` tries at a swap."""
    model = model_at(work.model)
    improve(model.summary, model.clusters, model.seed, work.target, True, work)
    return 0


@kernel
def assign(work: Work) -> int:
    """Leave in `work.fit` the cluster of each center's mean."""
    model = model_at(work.model)
    summary = model.summary
    search(model.clusters, summary.mean, summary.count, work.probe, work.fit.label, work.fit.gap)
    return 0


@kernel
def variances(work: Work) -> int:
    """Leave each feature's variance in `work.vector`."""
    measure_variances(model_at(work.model).summary, work.vector)
    return 0


ENTRIES = (check, learn, predict, prepare, shrink, fit, assign, variances)
