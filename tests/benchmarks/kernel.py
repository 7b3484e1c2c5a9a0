"""`OnlineCluster(10).update` beside MiniBatchKMeans, faiss and river.

python -m tests.benchmarks.kernel
"""

import os
import time
from statistics import geometric_mean
from unittest.mock import patch

import faiss
import numpy as np
from river import cluster
from sklearn.cluster import MiniBatchKMeans

from okmflow import OnlineCluster
from okmflow_plugins.sources.generate import generate
from tests.benchmarks import datasets
from tests.benchmarks.measuring import best_seconds, print_table

K, CENTERS, BATCH = 10, 256, 8192
BLOBS = {4: 1_000_000, 16: 1_000_000, 64: 500_000, 384: 200_000}


def streams():
    for features, rows in BLOBS.items():
        yield "blobs", generate(features=features, groups=K, rows=rows)
    if datasets.FOLDER.is_dir():
        for name in ("flights", "kdd"):
            yield name, datasets.load(name).prepared


def batches(rows, size=BATCH):
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def with_okmflow(pieces, **options):
    model = OnlineCluster(**{"k": K} | options)
    for batch in pieces:
        model.update(batch)
    return model


def with_mini_batch(pieces, centers=CENTERS):
    model = MiniBatchKMeans(centers, random_state=0, compute_labels=False).partial_fit(pieces[0])
    for batch in pieces[1:]:
        model.predict(batch)
        model.partial_fit(batch)


def with_faiss(pieces):
    index = faiss.IndexFlatL2(pieces[0].shape[1])
    index.add(pieces[0][:CENTERS])
    for batch in pieces:
        index.search(batch, 1)


def with_river(records):
    model = cluster.KMeans(K, seed=0)
    for record in records:
        model.learn_predict_one(record)


def speed(learner, pieces, rows):
    time.sleep(0.5)  # the last library's idle threads spin for a while
    return rows / best_seconds(lambda: learner(pieces))


def in_batches():
    lines, ahead, behind = [], [], []
    for name, rows in streams():
        ours = speed(with_okmflow, batches(rows), len(rows))
        with patch.dict(os.environ, OMP_NUM_THREADS="1"):
            alone = speed(with_okmflow, batches(rows), len(rows))
        mini_batch = speed(with_mini_batch, batches(rows), len(rows))
        search = speed(with_faiss, batches(rows.astype(np.float32)), len(rows))
        ahead.append(ours / mini_batch)
        behind.append(search / ours)
        speeds = (f"{each / 1e6:.2f}" for each in (ours, alone, mini_batch, search))
        title = f"{name}, {len(rows):,} × {rows.shape[1]}"
        lines.append([title, *speeds, f"{ahead[-1]:.1f}×", f"{behind[-1]:.2f}×"])
    means = f"**{geometric_mean(ahead):.1f}×**", f"**{geometric_mean(behind):.2f}×**"
    learners = "okmflow", "on one thread", "MiniBatchKMeans", "faiss, search only"
    print_table(
        ["million rows a second", *learners, "speed ÷ MiniBatchKMeans's", "time ÷ faiss's"],
        [*lines, ["**geometric mean**", "", "", "", "", *means]],
    )


def beside_river():
    rows = generate(features=16, groups=K, rows=BLOBS[16])
    few = rows[:50_000]
    river = speed(with_river, [dict(enumerate(row)) for row in few.tolist()], len(few))
    speeds = {
        f"river's `KMeans`, {K} centers": river,
        "okmflow, one row a call": speed(with_okmflow, batches(few, 1), len(few)),
        f"okmflow, {BATCH:,} rows a call": speed(with_okmflow, batches(rows), len(rows)),
    }
    print_table(
        ["16 features", "µs a row", "speed ÷ river's"],
        [[name, f"{1e6 / each:.2f}", f"{each / river:.1f}×"] for name, each in speeds.items()],
    )


if __name__ == "__main__":
    in_batches()
    beside_river()
