"""What an exploration found, and its forms for scripts and for notebooks."""

from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any, NamedTuple

from okmflow.cluster import KChoice
from okmflow.explain import ClusterProfile
from okmflow.plugin import StrangeRow, Summary
from okmflow.prepare import Column, PreparedCluster
from okmflow.spelling import counted, listed
from okmflow.tables import printable

from .tally import Row

CLUSTER_HEADINGS = ("cluster", "size", "share", "description")
STRANGE_HEADINGS = ("row", "score", "p", "strangest because")

_STRANGE_SHOWN = 5
_MOST_NAMES_IN_HTML = 40
_TEXTS_SHOWN, _LONGEST_QUOTE = 2, 200


class ColumnGroup(NamedTuple):
    kind: str
    names: list[str]
    remark: str


@dataclass(frozen=True)
class Overview:
    model: PreparedCluster
    columns: list[Column]
    profiles: list[ClusterProfile]
    examples: dict[int, list[Row]]
    summary: Summary
    prefix: str
    """Of the added columns."""
    texts: dict[int, list[str]]
    """By cluster, typical texts, if a text was explored."""
    hint: str
    strange_rows: list[StrangeRow] | None
    """None if anomalies were not asked for."""

    @property
    def rows(self) -> int:
        """Those that were passed on, with a label or without."""
        return self.summary.rows_read - self.summary.rows_rejected

    @property
    def kinds(self) -> dict[str, str]:
        return {column.name: column.kind for column in self.columns}

    @property
    def _texts_cut(self) -> int:
        return sum(counts.get("texts_cut", 0) for counts in self.summary.counts.values())

    @cached_property
    def choice(self) -> KChoice | None:
        return self.model.k_choice

    def as_json(self) -> dict[str, Any]:
        choice = self.choice
        others = [{"k": k, "score": n} for k, n in choice.runners_up.items()] if choice else []
        found = {
            "k": len(self.profiles),
            "k_choice": choice and choice._asdict() | {"runners_up": others},
            "rows": self.rows,
            "rows_unlabelled": self.summary.rows_unlabelled,
            "rows_rejected": self.summary.rows_rejected,
            **({"texts_cut": self._texts_cut} if self.texts else {}),
            "prefix": self.prefix,
            "columns": self.kinds,
            "reasons": {column.name: column.reason for column in self.columns},
            "clusters": [
                each.as_json() | {"size": _size(each), "examples": self.examples[each.cluster]}
                for each in self.profiles
            ],
        }
        if self.strange_rows is not None:
            found["anomalies"] = [row._asdict() for row in self.strange_rows]
        return found

    def sentences(self) -> list[str]:
        """A paragraph about the rows, and one about k if it was chosen."""
        kinds, summary = list(self.kinds.values()), self.summary
        used = len(kinds) - kinds.count("ignore")
        about_rows = (
            f"{counted(self.rows, 'row')} in {counted(len(self.profiles), 'cluster')}, "
            f"by {used:,} of {counted(len(kinds), 'column')}."
        )
        if summary.rows_unlabelled:
            about_rows += (
                f" No label for {counted(summary.rows_unlabelled, 'row')} without a value."
            )
        if summary.rows_rejected:
            about_rows += f" Rejected {counted(summary.rows_rejected, 'more row')}."
        if self._texts_cut:
            about_rows += (
                f" The model read only the start of {counted(self._texts_cut, 'long text')}."
            )
        if self.hint:
            about_rows += printable(f" {self.hint}")
        if self.prefix:
            about_rows += printable(f" The labels are in {self.prefix}cluster.")
        if not (choice := self.choice):
            return [about_rows]
        about_k = f"Chose k = {choice.k} (score {choice.score:z.2f})"
        if others := [f"{k} ({score:z.2f})" for k, score in choice.runners_up.items()]:
            about_k += f"; the runners-up are {', '.join(others)}"
        if not choice.is_clear:
            verdict = ["The data has no clear groups, so these clusters only divide it up."]
        else:
            at_limit = choice.k == self.model.max_k
            verdict = ["No larger k was tried, so there may be more groups."] * at_limit
        return [about_rows, f"{about_k}.", *verdict]

    def column_groups(self) -> list[ColumnGroup]:
        """Those that are used by kind, and then those that were left out by the reason."""
        groups: dict[tuple[str, str], list[str]] = {}
        for column in sorted(self.columns, key=lambda each: each.kind == "ignore"):
            is_used = column.kind != "ignore"
            key = (column.kind, "") if is_used else ("left out", f" ({column.reason})")
            weight = f" (weight {column.weight:g})" * (column.weight != 1)
            groups.setdefault(key, []).append(printable(column.name) + weight)
        return [ColumnGroup(kind, names, remark) for (kind, remark), names in groups.items()]

    def cluster_rows(self) -> list[tuple[str, ...]]:
        """The cells under `CLUSTER_HEADINGS`."""
        return [
            (str(each.cluster), _size_text(each), percent(each.share), each.description)
            for each in self.profiles
        ]

    def quotes(self) -> list[list[str]]:
        """For each cluster, a few typical texts to show under its description, each on one line."""
        texts = (self.texts.get(each.cluster, [])[:_TEXTS_SHOWN] for each in self.profiles)
        return [[_quoted(text) for text in some] for some in texts]

    def strangest(self) -> list[tuple[str, ...]]:
        """The cells under `STRANGE_HEADINGS`. A text says more than a coordinate of its vector."""
        text = next((name for name, kind in self.kinds.items() if kind == "text"), None)
        return [
            (
                f"{row:,}",
                f"{score:,.{1 + (score < 10)}f}" if score < 1e6 else f"{score:.1e}",
                f"{p:.1g}",
                _quoted(cells[text]) if text in cells else printable(why),
            )
            for row, score, p, why, cells in (self.strange_rows or [])[:_STRANGE_SHOWN]
        ]

    def as_html(self) -> str:
        def row(tag: str, cells: tuple[str, ...]) -> str:
            sides = zip(("right", "right", "right", "left"), map(escape, cells), strict=True)
            joined = "".join(f'<{tag} style="text-align: {a}">{b}</{tag}>' for a, b in sides)
            return f"<tr>{joined}</tr>"

        groups = "<br>".join(
            f"<b>{kind}:</b> {escape(listed(names, _MOST_NAMES_IN_HTML) + remark)}"
            for kind, names, remark in self.column_groups()
        )
        body = "".join(
            row("td", cells) + "".join(row("td", ("", "", "", quote)) for quote in quotes)
            for cells, quotes in zip(self.cluster_rows(), self.quotes(), strict=True)
        )
        strangest = "".join(row("td", cells) for cells in self.strangest())
        tables = "".join(
            f"<table><thead>{row('th', headings)}</thead><tbody>{rows}</tbody></table>"
            for headings, rows in ((CLUSTER_HEADINGS, body), (STRANGE_HEADINGS, strangest))
            if rows
        )
        # These classes keep Jupyter's MathJax from reading the text between two $ as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>{escape(' '.join(self.sentences()))}</p>"
            f"{tables}<p>{groups}</p></div>"
        )


def percent(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def _quoted(text: str) -> str:
    line = " ".join(text.split())
    return f'"{printable(line[:_LONGEST_QUOTE])}{"…" * (len(line) > _LONGEST_QUOTE)}"'


def _size(profile: ClusterProfile) -> float:
    return int(profile.size) if profile.size.is_integer() and profile.size < 2**53 else profile.size


def _size_text(profile: ClusterProfile) -> str:
    return f"{profile.size:,.0f}" if 100 <= profile.size < 1e12 else f"{profile.size:.3g}"
