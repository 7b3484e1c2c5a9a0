"""Puts the report together: one HTML page that needs no network and runs no script."""

import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from okmflow import OnlineCluster
from okmflow.explain import ClusterProfile, explain
from okmflow.explain.contrast import Contrast
from okmflow.plugin import NovelRow, StrangeRow
from okmflow.prepare import Column
from okmflow.tables import printable

from . import charts, comparison
from .projection import project
from .table import amount, cell_text, cluster_table, percent

_MOST_COSTS = 16


def render(
    title: str,
    model: OnlineCluster,
    novel_rows: Sequence[NovelRow] = (),
    *,
    profiles: Sequence[ClusterProfile] | None = None,
    examples: Mapping[int, Sequence[Mapping[str, Any]]] | None = None,
    strange_rows: Sequence[StrangeRow] = (),
    columns: Sequence[Column] | None = None,
) -> str:
    """`profiles` and `columns` are by default the model's. `examples` are rows by cluster."""
    profiles = profiles or explain(model)
    sizes, centers = np.array([p.size for p in profiles]), np.array([p.point for p in profiles])
    view, contrast = project(model), Contrast(model, sizes, centers)
    typical = [(p.cluster, row) for p in profiles for row in (examples or {}).get(p.cluster, ())]
    with charts.style():
        drawn = {
            "clusters": charts.clusters(model, view),
            "comparison": comparison.comparison(contrast),
            "history": charts.history(model),
            "cost": charts.cost(cost_against_k(model), model.k),
        }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "amount": amount,
        "cell": _cell,
        "cell_text": cell_text,
        "color": charts.color,
        "percent": percent,
        "printable": printable,
        "tint": _tint,
    }
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        title=title,
        model=model,
        profiles=profiles,
        table=cluster_table(contrast),
        columns=columns or getattr(model, "columns", None),
        typical=typical,
        typical_columns=list(dict.fromkeys(name for _, row in typical for name in row)),
        most_compared=comparison.MOST_CLUSTERS,
        charts=drawn,
        centers_beyond=int((~view.in_view).sum()),
        share_beyond=model.weights[~view.in_view].sum() / model.weights.sum(),
        is_sampled=view.in_view.sum() > charts.MOST_DOTS,
        most_numbered=charts.MOST_NUMBERED,
        novel_rows=novel_rows,
        strange_rows=strange_rows,
        row_columns=list(dict.fromkeys(n for row in strange_rows or novel_rows for n in row.cells)),
    )


def cost_against_k(model: OnlineCluster) -> dict[int, float]:
    """The cost per row of the best clusters that the summary gives, from k = 1 to twice its k."""
    if model.mode == "paper":  # every solve would condense its large summary anew
        model = OnlineCluster.merge([model])
    most = min(max(2 * model.k, 10), model.n_centers)
    choices = {*np.linspace(1, most, _MOST_COSTS).round().astype(int).tolist(), min(model.k, most)}
    return {k: model.solve(k).cost_bound / model.weights.sum() for k in sorted(choices)}


def _cell(text: str) -> str:
    """Drop a float's long trail of digits, as in 10.357019999999999. The tooltip has them all."""
    is_long = re.fullmatch(r"-?\d{1,6}\.\d{10,}(e[-+]\d+)?", text)
    return f"{float(text):.7g}" if is_long else text


def _tint(deviation: float) -> str:
    """Warm above the feature's mean and cool below it, at full strength from two deviations."""
    hue = "232 131 58" if deviation > 0 else "53 99 201"
    return f"rgb({hue} / {min(abs(deviation) / 2, 1) * 0.4:.2f})"
