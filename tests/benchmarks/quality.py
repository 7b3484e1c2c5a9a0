"""How well okmflow clusters eight public data sets and twelve others, beside other online learners.

python -m tests.benchmarks.quality [SET ...] [--cache FOLDER] [--seeds N] [--docs]
"""

import argparse
import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from joblib import Parallel, delayed
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from okmflow import OnlineCluster
from tests.benchmarks import datasets, peers
from tests.benchmarks.quality_page import SUMMARY, K, refresh_docs, tables


def _median_over_seeds(score, data, seeds):
    runs = [score(data, seed) for seed in range(seeds)]
    return {measure: float(np.median([run[measure] for run in runs])) for measure in runs[0]}


def _okmflow(data, seed):
    model = OnlineCluster(K, seed=seed)
    result = model.update(data.prepared)
    if data.scale != "none":
        # Losses need everyone's units. The final centers do not, so here it finds its own scale.
        model = OnlineCluster(K, scale=data.scale, seed=seed)
        model.update(data.rows)
    return {
        "summary": result.online_loss.sum(),
        "live": (result.cluster_distance**2).sum(),
        "final": peers.cost(data.prepared, data.prepare(model.solve().centers)),
    }


def _with_k_centers(rows, outcome):
    return {"live": outcome.losses.sum(), "final": peers.cost(rows, outcome.centers)}


def _mini_batch(data, seed):
    rows = data.prepared
    summary = peers.mini_batch_kmeans(rows, SUMMARY, seed).losses.sum()
    return {"summary": summary} | _with_k_centers(rows, peers.mini_batch_kmeans(rows, K, seed))


def score_peers(data):
    # Sums over threads differ in their last bits from run to run.
    with threadpool_limits(1):
        return _peers(data)


def _peers(data):
    rows = data.prepared
    liberty = peers.liberty_rule(rows, K)
    return {
        "batch KMeans": {"final": KMeans(K, n_init=10, random_state=0).fit(rows).inertia_},
        "MiniBatchKMeans": _mini_batch(data, seed=0),
        "sequential": {"summary": peers.sequential_kmeans(rows, SUMMARY).losses.sum()}
        | _with_k_centers(rows, peers.sequential_kmeans(rows, K)),
        "river": _with_k_centers(rows, peers.river_kmeans(rows, K)),
        "Liberty": {"summary": liberty.losses.sum(), "centers": len(liberty.centers)},
        "Λ": {"summary": peers.keep_everything(rows).sum()},
    }


def score(names, seeds, cache):
    """Each learner's figures, by set, learner and measure."""
    files = {name: cache / f"{name}.json" for name in names}
    # The peers take nearly all the time, and kdd half of it, so the longest sets start first.
    missing = [datasets.load(name) for name in names if not files[name].exists()]
    missing.sort(key=lambda data: -data.rows.size)
    found = Parallel(n_jobs=-1, max_nbytes=None)(delayed(score_peers)(data) for data in missing)
    for data, figures in zip(missing, found, strict=True):
        files[data.name].write_text(json.dumps(figures))
    return {
        name: {"okmflow": _median_over_seeds(_okmflow, datasets.load(name), seeds)}
        | json.loads(file.read_text())
        for name, file in files.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    groups = {"public": datasets.NAMES, "others": datasets.OTHERS}
    every_set = datasets.NAMES + datasets.OTHERS
    parser.add_argument("sets", nargs="*", metavar="SET", help=", ".join([*groups, *every_set]))
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the peers' figures")
    parser.add_argument("--seeds", type=int, default=3, help="how many to take the median of")
    parser.add_argument("--docs", action="store_true", help="refresh docs/quality.md and its plot")
    arguments = parser.parse_args()
    names = [name for given in arguments.sets for name in groups.get(given, [given])] or every_set
    if unknown := set(names) - set(every_set):
        parser.error(f"there is no set called {', '.join(unknown)}")
    if arguments.docs and arguments.sets:
        parser.error("--docs needs every set")
    with TemporaryDirectory() as scratch:
        cache = arguments.cache or Path(scratch)
        cache.mkdir(parents=True, exist_ok=True)
        scores = score(names, arguments.seeds, cache)
    print(tables(scores))
    if arguments.docs:
        refresh_docs(scores)


if __name__ == "__main__":
    main()
