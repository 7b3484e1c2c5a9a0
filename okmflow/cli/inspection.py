"""Gathers a pipeline's saved state for `okmflow inspect`, and lays it out for a terminal."""

import json
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import anyio
from rich.cells import cell_len, set_cell_size

from okmflow.analysis.report.table import ClusterTable, amount, cell_text, cluster_table, percent
from okmflow.config import Pipeline, load
from okmflow.engine.offline import open_offline
from okmflow.errors import PipelineError
from okmflow.explain.contrast import Contrast
from okmflow.plugin import ClusteringStage
from okmflow.spelling import listed
from okmflow.tables import printable

_MOST_LISTED = 20
_NOT_LISTED = {"name", "type", "clusters", "sizes", "numbers", "profiles", "keys"}
_WIDEST, _LONGEST = 200, 50
"""In characters: a line of typical rows where there is no terminal, and one value in it."""
_GAP = "  "


def print_state(file: Path, key: str | None, *, as_json: bool) -> None:
    state, tables = anyio.run(_gather, load(file), key)
    print(json.dumps(state, indent=2) if as_json else "\n".join(_lines(state, tables)))


async def _gather(
    pipeline: Pipeline, key: str | None
) -> tuple[dict[str, Any], dict[str, ClusterTable]]:
    """The state as JSON values, and the cluster table of each stage that has one."""
    stages, tables = [], {}
    async with open_offline(pipeline, from_checkpoint=True) as offline:
        if key is not None and not pipeline.stages:
            raise PipelineError("--key is for a stage with `by`, and this pipeline has no stage.")
        for stage in offline.stages:
            step, component = stage.step, stage.component
            with stage.blamed():
                facts = await component.describe(key)
                if isinstance(component, ClusteringStage) and facts.get("clusters"):
                    tables[step.name] = cluster_table(Contrast(component.model(key)))
            stages.append({"name": step.name, "type": step.component.type_name, **facts})
    state = {
        "pipeline": pipeline.name,
        "checkpoint": offline.metadata.checkpoints,
        "pending_rows": offline.metadata.pending_rows,
        "stages": stages,
    }
    return state, tables


def _lines(state: dict[str, Any], tables: dict[str, ClusterTable]) -> Iterator[str]:
    yield printable(f"{state['pipeline']}, at checkpoint {state['checkpoint']:,}")
    for sink, rows in state["pending_rows"].items():
        yield printable(f"{sink} has {rows:,} rows yet to deliver")
    for stage in state["stages"]:
        facts = {
            what: value
            for what, value in stage.items()
            if what not in _NOT_LISTED and value not in (None, [])
        }
        kinds, reasons = {}, {}
        if "reasons" in facts:  # its features are levels and logarithms, which the kinds sum up
            kinds, reasons, _ = (facts.pop(what, {}) for what in ("columns", "reasons", "features"))
        if not facts:
            continue
        yield ""
        yield printable(stage["name"])
        width = max(map(len, facts))
        for what, value in facts.items():
            yield printable(f"  {what:{width}}  {_fact(value)}")
        if kinds:
            yield from _columns(kinds, reasons)
        if table := tables.get(stage["name"]):
            yield from _centers(table, is_prepared=bool(kinds))
            if profiles := stage.get("profiles"):
                yield from _descriptions(table, profiles)
                yield from _typical_rows(profiles)
        elif stage.get("keys"):
            yield from _keys(stage["keys"])


def _fact(value: object) -> str:
    if isinstance(value, list):
        return listed(value, _MOST_LISTED, _fact)
    if isinstance(value, dict) and "runners_up" in value:
        others = ", ".join(f"{each['k']} ({each['score']:.2f})" for each in value["runners_up"])
        text = f"{value['k']} (score {value['score']:.2f})" + (
            f", against {others}" if others else ""
        )
        return text if value["is_clear"] else f"{text}; the data has no clear groups"
    if isinstance(value, bool | dict):
        return json.dumps(value)
    if isinstance(value, int):
        return f"{value:,}"
    return amount(value) if isinstance(value, float) else str(value)


def _columns(kinds: dict[str, str], reasons: dict[str, str]) -> Iterator[str]:
    rows = [[name, kind, reasons.get(name, "")] for name, kind in kinds.items()]
    yield from _left_aligned([["column", "kind", "why"], *rows])


def _descriptions(table: ClusterTable, profiles: list[dict[str, Any]]) -> Iterator[str]:
    numbers = _padded(["cluster", *(str(row.cluster) for row in table.rows)])
    texts = ["what sets it apart", *(profile["description"] for profile in profiles)]
    yield ""
    yield from map(_GAP.join, zip(numbers, texts, strict=True))


def _centers(table: ClusterTable, *, is_prepared: bool) -> Iterator[str]:
    rows: list[Sequence[str]] = [["cluster", "rows", "share", *table.features]]
    rows += [
        [str(row.cluster), row.size, percent(row.share), *(cell.text for cell in row.cells)]
        for row in table.rows
    ]
    is_wide = is_prepared and len(table.features) > len(table.rows)
    yield from _aligned(list(zip(*rows, strict=True)) if is_wide else rows)
    if len(table.features) < table.n_features:
        yield ""
        yield (
            f"These are the {len(table.features)} of {table.n_features:,} features that differ "
            "most. --json gives them all."
        )


def _typical_rows(profiles: list[dict[str, Any]]) -> Iterator[str]:
    """As many columns as fit on a line."""
    if not (found := [(each["cluster"], row) for each in profiles for row in each["examples"]]):
        return
    names = list(dict.fromkeys(name for _, row in found for name in row))
    columns = [_padded(["cluster", *(str(cluster) for cluster, _ in found)])]
    room = (shutil.get_terminal_size().columns if sys.stdout.isatty() else _WIDEST) - len("cluster")
    for name in names:
        cells = [name, *(cell_text(row.get(name)) for _, row in found)]
        column = _padded(
            [cell if len(cell) <= _LONGEST else f"{cell[:_LONGEST]}…" for cell in cells]
        )
        if (room := room - cell_len(_GAP + column[0])) < 0 and len(columns) > 1:
            break
        columns.append(column)
    yield ""
    some = f", in {len(columns) - 1} of {len(names)} columns. --json gives them all."
    yield "Typical rows" + (some if len(columns) <= len(names) else ":")
    yield from map(_GAP.join, zip(*columns, strict=True))


def _keys(keys: list[dict[str, Any]]) -> Iterator[str]:
    largest = sorted(keys, key=lambda key: -key["n_seen"])[:_MOST_LISTED]
    yield from _aligned([list(keys[0]), *([*map(_fact, key.values())] for key in largest)])
    yield ""
    if len(largest) < len(keys):
        yield f"These are the {len(largest)} largest of {len(keys):,} keys. --json gives them all."
    yield "For the clusters of one key, add --key."


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Columns too wide for the terminal go on in a further block, beside the first one again."""
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    first, *others = (_padded(column) for column in zip(*rows, strict=True))
    blocks = [[first]]
    for column in others:
        width = sum(cell_len(each[0] + _GAP) for each in blocks[-1]) + cell_len(column[0])
        if width > room and len(blocks[-1]) > 1:
            blocks.append([first])
        blocks[-1].append(column)
    for block in blocks:
        yield ""
        yield from map(_GAP.join, zip(*block, strict=True))


def _padded(column: Sequence[str]) -> list[str]:
    cells = [printable(cell[:80]) for cell in column]
    width = max(map(cell_len, cells))
    return [" " * (width - cell_len(cell)) + cell for cell in cells]


def _left_aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    columns = [[printable(cell) for cell in column] for column in zip(*rows, strict=True)]
    widths = [max(map(cell_len, column)) for column in columns]
    yield ""
    for row in zip(*columns, strict=True):
        yield _GAP.join(map(set_cell_size, row, widths)).rstrip()
