"""Anomaly scores beside IsolationForest, river's HalfSpaceTrees and a random cut forest.

python -m tests.benchmarks.anomalies
"""

import shutil
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from krcf import RandomCutForest
from river.anomaly import HalfSpaceTrees
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score, roc_auc_score

from okmflow import OnlineCluster
from tests import anomalies
from tests.benchmarks import datasets, jobs
from tests.benchmarks.measuring import in_turns, print_table
from tests.support import COMMAND, write_pipeline

WARM_UP = 256
SEEDS = range(5)


def scored(rows, **arguments):
    return OnlineCluster(8, scale="standard", anomaly=True, **arguments).update(rows)


def isolation_forest(rows):
    return -IsolationForest(random_state=0).fit(rows).score_samples(rows)


def half_space_trees(rows):
    rows = (rows - rows.min(axis=0)) / np.maximum(np.ptp(rows, axis=0), 1e-300)
    trees, scores = HalfSpaceTrees(seed=0), []
    for row in map(dict, map(enumerate, rows.tolist())):
        scores.append(trees.score_one(row))
        trees.learn_one(row)
    return np.array(scores)


def random_cut_forest(rows):
    rows = (rows - rows.mean(axis=0)) / np.maximum(rows.std(axis=0), 1e-300)
    options = {"dimensions": rows.shape[1], "shingle_size": 1, "random_seed": 0}
    forest, scores = RandomCutForest(options), []
    for row in rows.tolist():
        scores.append(forest.score(row))
        forest.update(row)
    return np.array(scores)


SCORERS = {
    "okmflow": lambda rows: scored(rows).anomaly_score,
    "IsolationForest": isolation_forest,
    "HalfSpaceTrees": half_space_trees,
    "random cut forest": random_cut_forest,
}


def flagged(p):
    return [f"{np.mean(p[WARM_UP:] < limit):.2%}" for limit in (0.01, 0.001)]


def labelled_sets():
    lines, areas, seconds = [], [], Counter()
    for path in sorted(datasets.FOLDER.glob("anomalies/*.parquet")):
        labels = (table := pd.read_parquet(path)).pop("is_anomaly")
        rows, found = table.to_numpy(float), []
        for name, scorer in SCORERS.items():
            began, scores = time.process_time(), scorer(rows)
            seconds[name] += time.process_time() - began
            found.append(roc_auc_score(labels[WARM_UP:], scores[WARM_UP:]))
        areas.append(found)
        lines.append([path.stem, *with_best_in_bold(found), *flagged(scored(rows).anomaly_p)])
    lines.append(["mean", *with_best_in_bold(np.mean(areas, axis=0)), "", ""])
    lines.append(["processor seconds", *(f"{each:.1f}" for each in seconds.values()), "", ""])
    print_table(["AUC", *SCORERS, "flagged at 0.01", "at 0.001"], lines)


def with_best_in_bold(figures):
    texts = [f"{each:.3f}" for each in figures]
    return [f"**{text}**" if text == max(texts) else text for text in texts]


def time_order():
    lines = []
    for name in "weather", "flights":
        rows = datasets.load(name).rows
        shuffled = np.random.default_rng(0).permutation(rows)
        results = scored(rows), scored(rows, half_life=2000), scored(shuffled)
        lines.append([name, *(" and ".join(flagged(each.anomaly_p)) for each in results)])
    orders = ["in the file's order", "with `half_life: 2000`", "shuffled"]
    print_table(["flagged at 0.01 and 0.001", *orders], lines)
    weather = pd.read_csv(datasets.FOLDER / "nyc-weather-2013.csv.gz")
    rows = weather[["temp", "dewp", "humid", "wind_speed", "precip", "visib"]].dropna()
    result, wind = scored(rows), rows["wind_speed"].argmax()
    p, reason = result.anomaly_p[wind], result.anomaly_reason[wind]
    print(f"The weather's wrong wind speed has p = {p:.0e}, and the reason `{reason}`.\n")


def precision(name, rows, seed):
    odd, is_odd = anomalies.scattered(rows, seed=seed)
    return average_precision_score(is_odd[WARM_UP:], SCORERS[name](odd)[WARM_UP:])


def planted(count, features, seed):
    rows, uneven = (anomalies.groups(12_000, count, features, seed, each) for each in (1, 10))
    trials = ("okmflow", rows), ("okmflow", uneven), ("IsolationForest", rows)
    precisions = [precision(*trial, seed) for trial in trials]
    start = 2000 * (seed + 1)
    burst = scored(anomalies.with_burst(rows, start)).anomaly_p[start : start + 100] < 0.01
    odd, places, which = anomalies.spiked(rows * 10.0 ** np.linspace(-6, 9, features), seed=seed)
    pairs = zip(scored(odd).anomaly_reason[places], which + 1, strict=True)
    named = [str(why).startswith(f"feature {number} ") for why, number in pairs]
    return *precisions, burst.mean(), np.mean(named)


def planted_anomalies():
    lines = []
    for count, features in (3, 2), (5, 4), (8, 8), (8, 32), (20, 2), (20, 4), (40, 8), (50, 32):
        means = np.mean([planted(count, features, seed) for seed in SEEDS], axis=0)
        figures = *(f"{each:.3f}" for each in means[:3]), f"{means[3]:.0%}", f"{means[4]:.1%}"
        lines.append([f"{count} × {features}", *figures])
    header = ["groups × features", "average precision", "if uneven", "IsolationForest's"]
    print_table([*header, "of a burst flagged", "spikes named"], lines)


def job(path, rows, anomaly):
    pipeline = {
        "sources": [{"type": "files", "path": path}],
        "stages": [{"type": "online_cluster", "k": 8, "scale": "standard", "anomaly": anomaly}],
        "sinks": [{"type": "parquet", "path": "result/rows"}],
        "checkpoint": {"path": "result/state"},
    }
    return jobs.run_job(path.parent, rows, *COMMAND, "run", write_pipeline(path.parent, pipeline))


def cost():
    lines, rows = [], 3_000_000
    with tempfile.TemporaryDirectory() as folder:
        for features in 4, 16, 64:
            path = Path(folder) / f"{features}/rows.parquet"
            path.parent.mkdir()
            count = rows // max(features // 16, 1)
            pd.DataFrame(anomalies.groups(count, 8, features)).add_prefix("x").to_parquet(path)
            off, on = map(
                min, in_turns([partial(job, path, count, each) for each in (False, True)])
            )
            times = f"{off.seconds:.2f}", f"{on.seconds:.2f}", f"{on.seconds / off.seconds:.2f}×"
            lines.append([f"{count:,} × {features}", *times])
            shutil.rmtree(path.parent)
    print_table(["Parquet to Parquet", "best seconds", "with `anomaly`", "ratio"], lines)


def main():
    scored([[0.0]] * 300)  # so that loading the kernels is not timed
    if datasets.FOLDER.is_dir():
        labelled_sets()
        time_order()
    planted_anomalies()
    cost()


if __name__ == "__main__":
    main()
