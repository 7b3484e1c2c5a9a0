"""The report's charts, drawn by matplotlib as SVG to put inside the page."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, NullFormatter

from okmflow import OnlineCluster
from okmflow.tables import printable

from .projection import Projection

MOST_DOTS = 2000
MOST_NUMBERED = 40
_INK, MUTED, _ACCENT, _MARK = "#1c2430", "#667085", "#3563c9", "#d9730d"
_PALETTE = (
    *("#3563c9", "#e8833a", "#2a9d78", "#d6455d", "#8a5cc7"),
    *("#2fa5c4", "#c99a12", "#d668ad", "#6f9a2e", "#8c6d56"),
)
_STYLE = {
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "text.parse_math": False,  # a column may have dollar signs in its name
    "font.size": 9,
    "text.color": _INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": "#d0d5dd",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#eef0f4",
    "xtick.color": "#d0d5dd",
    "ytick.color": "#d0d5dd",
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


def color(cluster: int) -> str:
    return _PALETTE[cluster % len(_PALETTE)]


@contextmanager
def style() -> Iterator[None]:
    """Draw inside this, so that the user's own matplotlib settings play no part."""
    with (
        matplotlib.style.context(_STYLE, after_reset=True),
        warnings.catch_warnings(),
        np.errstate(over="ignore"),  # a logarithmic axis tries ticks beyond the largest float
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def clusters(model: OnlineCluster, view: Projection) -> str:
    """The summary's centers with areas by weight, and each cluster's number at its center."""
    figure = Figure((6.2, 4.6))
    axes = figure.subplots()
    weights, solution = model.weights, model.clusters
    dots = np.flatnonzero(view.in_view)
    dots = dots[:: -(-len(dots) // MOST_DOTS)]
    dots = dots[np.argsort(-weights[dots], kind="stable")]  # so that none hides a smaller one
    area = min(20_000 / weights[dots].sum(), 900 / weights[dots].max())
    axes.scatter(
        view.centers[dots, 0],
        view.centers[dots, 1],
        s=4 + area * weights[dots],
        c=[color(label) for label in solution.numbers[solution.labels[dots]]],
        alpha=0.55,
        edgecolors="white",
        linewidths=0.5,
        gid="centers",
    )
    axes.margins(0.08)
    axes.set(xlabel=printable(view.axes[0]), ylabel=printable(view.axes[1]))
    if model.n_features == 1:
        axes.set_ylim(solution.numbers[-1] + 0.7, -0.7)
        axes.yaxis.set_major_locator(_whole_numbers())
    largest = np.argsort(-solution.sizes, kind="stable")[:MOST_NUMBERED]
    _number_clusters(axes, view, {at: solution.numbers[at] for at in largest[::-1]})
    return as_svg(figure, "clusters")


def _number_clusters(axes: Axes, view: Projection, numbers: dict[int, int]) -> None:
    """A cluster beyond the view is marked at its edge, with a dashed ring."""
    low, high = np.sort([axes.get_xlim(), axes.get_ylim()]).T
    inset = (high - low) * 0.03
    font = {"weight": "bold", "size": 9 if len(numbers) <= 12 else 6.5}
    for at, number in numbers.items():
        place = np.clip(view.clusters[at], low + inset, high - inset)
        ring = {
            "boxstyle": "circle,pad=0.3",
            "facecolor": "white",
            "edgecolor": color(number),
            "linewidth": 1.6,
            "linestyle": "-" if (place == view.clusters[at]).all() else (0, (1.5, 1)),
        }
        axes.text(place[0], place[1], str(number), font, ha="center", va="center", bbox=ring)


def history(model: OnlineCluster) -> str:
    figure = Figure((6.2, 3.4))
    loss_axes, center_axes = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    rows, losses, centers = (np.append(0, samples) for samples in model.history)
    loss_per_row = np.diff(losses) / np.diff(rows)
    loss_axes.stairs(loss_per_row, rows, baseline=None, color=_ACCENT, linewidth=1.4)
    _fit_scale(loss_axes, loss_per_row)
    loss_axes.set_ylabel("loss per row")
    center_axes.plot(rows, centers, color=_ACCENT, linewidth=1.4)
    center_axes.fill_between(rows, centers, color=_ACCENT, alpha=0.08, linewidth=0)
    center_axes.set(xlabel="rows seen", ylabel="centers", xlim=(0, rows[-1]), ylim=(0, None))
    center_axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    center_axes.xaxis.set_major_locator(_whole_numbers(7))
    center_axes.yaxis.set_major_locator(_whole_numbers(3))
    n_changes = model.n_scale_changes - 1  # the first only sets the scale
    if n_changes > 0:
        scale_changes = model.scale_changes[-n_changes:]
        for name, axes in ("loss", loss_axes), ("centers", center_axes):
            marks = axes.vlines(scale_changes, 0, 1, _MARK, "dashed", linewidth=0.9, clip_on=False)
            marks.set(transform=axes.get_xaxis_transform(), gid=f"scale-changes-{name}")
            marks.set(zorder=1, alpha=1 if len(scale_changes) <= 8 else 0.45)
        label = "scale change"
        if n_changes > len(scale_changes):
            label = f"the last {len(scale_changes)} of {n_changes:,} scale changes"
        figure.legend([marks], [label], loc="outside upper right")
    figure.align_ylabels()
    return as_svg(figure, "history")


def cost(costs: dict[int, float], k: int) -> str:
    figure = Figure((4.4, 3.4))
    axes = figure.subplots()
    axes.plot(list(costs), list(costs.values()), "o-", color=_ACCENT, linewidth=1.4, markersize=4)
    if k in costs:
        axes.plot(k, costs[k], "o", color=_MARK, markersize=8)
        axes.annotate(f"k = {k}", (k, costs[k]), (6, 8), textcoords="offset points", weight="bold")
    _fit_scale(axes, np.array(list(costs.values())))
    axes.set(xlabel="k", ylabel="cost per row")
    axes.xaxis.set_major_locator(_whole_numbers())
    return as_svg(figure, "cost")


def _whole_numbers(most: int = 10) -> MaxNLocator:
    return MaxNLocator(most, integer=True, steps=(1, 2, 5, 10), min_n_ticks=1)


def _fit_scale(axes: Axes, values: np.ndarray) -> None:
    """Logarithmic when the largest value would flatten the others."""
    positive = values[values > 0]
    if len(positive) and positive.max() > 30 * np.median(positive):
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(0, 1.08 * values.max() or 1)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def as_svg(figure: Figure, name: str) -> str:
    text = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with (
        matplotlib.rc_context({"svg.hashsalt": name}),  # so the same model gives the same page
        np.errstate(over="ignore"),  # matplotlib 3.10 works out a tick beyond the end of an axis
    ):
        figure.savefig(text, format="svg", metadata=no_metadata)
    svg = text.getvalue()
    # Every figure numbers its groups from 1, and a page may not repeat an id.
    return re.sub(r'<g id="(?=[\w.]+_\d+")', f'<g id="{name}-', svg[svg.index("<svg") :])
