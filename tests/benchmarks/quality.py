"""How well okmflow clusters eight public data sets, beside other online learners.

python -m tests.benchmarks.quality [SET ...] [--cache FOLDER] [--plot FILE] [--seeds N]
"""

import argparse
import json
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans

from okmflow import OnlineCluster
from tests.benchmarks import datasets, peers

K = 10
SUMMARY = 256
MEASURES = {
    "summary": f"Online loss, {SUMMARY} centers",
    "live": f"Online loss, {K} centers",
    "final": f"Cost of the final {K} centers",
}
# For each measure: the divisor, and the most allowed in the geometric mean and on the worst set.
TARGETS = {
    "summary": ("MiniBatchKMeans", 0.45, 1.03),
    "live": ("MiniBatchKMeans", 0.75, 1.05),
    "final": ("batch KMeans", 1.005, 1.03),
}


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


def score(data, seeds, cache=None):
    """Each learner's figures on one set, by learner and measure."""
    saved = cache and cache / f"{data.name}.json"
    if saved and saved.exists():
        others = json.loads(saved.read_text())
    else:
        others = score_peers(data)
        if saved:
            cache.mkdir(parents=True, exist_ok=True)
            saved.write_text(json.dumps(others))
    return {"okmflow": _median_over_seeds(_okmflow, data, seeds)} | others


def relative(scores, measure):
    """Each learner's figure on every set, in multiples of batch k-means' cost."""
    sets = list(scores.values())
    batch = np.array([figures["batch KMeans"]["final"] for figures in sets])
    return {
        learner: np.array([figures[learner][measure] for figures in sets]) / batch
        for learner, first in sets[0].items()
        if measure in first
    }


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


def _print_table(header, rows):
    for cells in [header, ["---"] + ["---:"] * (len(header) - 1), *rows]:
        print("|", " | ".join(cells), "|")
    print()


def print_measure(scores, measure):
    columns = relative(scores, measure)
    columns.pop("batch KMeans", None)

    def cell(learner, name, value):
        held = scores[name][learner].get("centers")
        return f"{value:.3f}" + (f" ({held:,} centers)" if held else "")

    rows = [
        [name, *(cell(learner, name, values[index]) for learner, values in columns.items())]
        for index, name in enumerate(scores)
    ]
    rows.append(["geometric mean", *(f"{geometric_mean(v):.3f}" for v in columns.values())])
    print(f"### {MEASURES[measure]}\n")
    _print_table(["set", *columns], rows)


def print_targets(scores):
    rows = []
    for measure, (divisor, mean_target, worst_target) in TARGETS.items():
        columns = relative(scores, measure)
        ratios = columns["okmflow"] / columns[divisor]
        mean, worst = geometric_mean(ratios), ratios.max()
        rows.append(
            [
                f"{MEASURES[measure]} ÷ {divisor}",
                f"{mean:.3f} (≤ {mean_target})",
                f"{worst:.3f} on {list(scores)[ratios.argmax()]} (≤ {worst_target})",
                "yes" if mean <= mean_target and worst <= worst_target else "NO",
            ]
        )
    _print_table(["okmflow's", "geometric mean (target)", "worst set (target)", "met"], rows)


def plot(scores, path):
    from matplotlib.figure import Figure
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    styles = {
        "okmflow": {"marker": "o", "color": "#0072b2", "s": 70, "zorder": 3},
        "MiniBatchKMeans": {"marker": "s", "color": "#d55e00"},
        "sequential": {"marker": "^", "color": "#009e73"},
        "river": {"marker": "D", "color": "#cc79a7"},
        "Liberty": {"marker": "x", "color": "#777777", "label": "Liberty (thousands of centers)"},
        "Λ": {"marker": "|", "color": "black", "s": 120, "label": "Λ (every row kept)"},
    }
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    legend = {}
    for axes, measure in zip(figure.subplots(1, 3, sharey=True), MEASURES, strict=True):
        for learner, values in relative(scores, measure).items():
            if learner in styles:
                style = {"label": learner} | styles[learner]
                legend[learner] = axes.scatter(values, list(scores), **style)
        axes.set(title=MEASURES[measure], xscale="log")
        axes.xaxis.set_major_locator(LogLocator(subs=[1] if measure == "summary" else [1, 2, 3, 5]))
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="#e5e5e5")
        axes.set_axisbelow(True)
    axes.invert_yaxis()
    figure.supxlabel("Multiples of batch k-means' cost; lower is better", fontsize=10)
    handles = [legend[learner] for learner in styles]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(styles), frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sets", nargs="*", metavar="SET", help=", ".join(datasets.NAMES))
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the peers' figures")
    parser.add_argument("--plot", type=Path, help="a picture to write")
    parser.add_argument("--seeds", type=int, default=3, help="how many to take the median of")
    arguments = parser.parse_args()
    scores = {
        name: score(datasets.load(name), arguments.seeds, arguments.cache)
        for name in arguments.sets or datasets.NAMES
    }
    print_targets(scores)
    for measure in MEASURES:
        print_measure(scores, measure)
    if arguments.plot:
        plot(scores, arguments.plot)


if __name__ == "__main__":
    main()
