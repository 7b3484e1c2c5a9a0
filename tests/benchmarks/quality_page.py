"""The quality benchmark's scores as Markdown and as a plot, and their place in the docs."""

import re
from importlib.metadata import version

import numpy as np

from tests.benchmarks.datasets import NAMES, OTHERS
from tests.support import ROOT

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
GROUPS = {"public sets": NAMES, "other streams": OTHERS}
UNBOUNDED = ("Liberty", "Λ")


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


def _groups(scores):
    for group, names in GROUPS.items():
        if members := {name: scores[name] for name in names if name in scores}:
            yield group, members


def _table(header, rows, text_columns=1):
    rule = ["---"] * text_columns + ["---:"] * (len(header) - text_columns)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *rows])


def _targets(scores):
    rows = []
    for group, members in _groups(scores):
        for measure, (divisor, mean_target, worst_target) in TARGETS.items():
            columns = relative(members, measure)
            ratios = columns["okmflow"] / columns[divisor]
            mean, worst = geometric_mean(ratios), ratios.max()
            met = "met" if mean <= mean_target and worst <= worst_target else "MISSED"
            rows.append(
                [
                    group,
                    f"{MEASURES[measure]} ÷ {divisor}",
                    f"{mean:.3f}",
                    f"{worst:.3f} ({list(members)[ratios.argmax()]})",
                    f"{mean_target} and {worst_target}: {met}" if group == "public sets" else "",
                ]
            )
    return _table(["data", "okmflow's", "geometric mean", "worst", "targets"], rows, 2)


def _defeats(scores):
    """Every case in which a streaming peer with as many centers does over 1% better."""
    rows = []
    for measure, title in MEASURES.items():
        columns = relative(scores, measure)
        rivals = [name for name in columns if name not in ("okmflow", "batch KMeans", *UNBOUNDED)]
        for rival in rivals:
            ratios = zip(scores, columns["okmflow"] / columns[rival], strict=True)
            if lost := [f"{name} {ratio:.2f}" for name, ratio in ratios if ratio > 1.01]:
                rows.append([title, rival, ", ".join(lost)])
    header = ["measure", "peer that does over 1% better", "okmflow ÷ that peer"]
    return _table(header, rows, 3) if rows else "No peer with as many centers does 1% better."


def _measure(scores, measure):
    rows = []
    for group, members in _groups(scores):
        columns = relative(members, measure)
        columns.pop("batch KMeans", None)
        for index, (name, figures) in enumerate(members.items()):
            cells = [_cell(values[index], figures[learner]) for learner, values in columns.items()]
            rows.append([name, *cells])
        means = [f"**{geometric_mean(values):.3f}**" for values in columns.values()]
        rows.append([f"**{group}, geometric mean**", *means])
    return _table(["set", *columns], rows)


def _cell(value, figures):
    held = f" ({figures['centers']:,} centers)" if "centers" in figures else ""
    return f"{value:.3f}{held}" if value >= 0.01 else f"{value:.2g}{held}"


def tables(scores):
    parts = [_targets(scores), "### Where okmflow loses", _defeats(scores)]
    for measure, title in MEASURES.items():
        parts += [f"### {title}", _measure(scores, measure)]
    return "\n\n".join(parts)


def refresh_docs(scores):
    page = ROOT / "docs/quality.md"
    versions = " and ".join(f"{name} {version(name)}" for name in ("scikit-learn", "river"))
    measured = f"<!-- measured -->\n{tables(scores)}\n\nMeasured with {versions}.\n<!-- end -->"
    before, after = re.split("(?s)<!-- measured -->.*?<!-- end -->", page.read_text("utf-8"))
    page.write_text(before + measured + after, "utf-8")
    (ROOT / "docs/images").mkdir(exist_ok=True)
    plot(scores, ROOT / "docs/images/quality.png")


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
    figure = Figure(figsize=(12, 7), layout="constrained")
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
        axes.axhline(len(NAMES) - 0.5, color="black", linewidth=0.6)
    axes.invert_yaxis()
    figure.supxlabel("Multiples of batch k-means' cost; lower is better", fontsize=10)
    handles = [legend[learner] for learner in styles]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(styles), frameon=False)
    figure.savefig(path, dpi=110)
