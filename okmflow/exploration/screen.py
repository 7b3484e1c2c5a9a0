"""Lays out the overview as text that fits one screen, by giving up the least useful parts first."""

from collections.abc import Iterator

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from okmflow.spelling import listed

from .overview import CLUSTER_HEADINGS, STRANGE_HEADINGS, Overview, percent

_GAP = "  "
_NARROWEST = 20  # for the last cell of a line, however small the screen
_FEWEST_CLUSTERS = 3


def as_text(overview: Overview, width: int = 80, height: int = 22, *, may_cut: bool = False) -> str:
    """Long lists of columns are shortened. Clusters are shortened or left out only if `may_cut`."""
    screen = _Screen(overview, width)
    clusters, strangest = screen.clusters(), screen.strangest()
    height -= len(strangest)
    heads = [screen.head(most_lines) for most_lines in (6, 4, 3)]
    head = next((each for each in heads if len(each + clusters) <= height), None)
    if head is None and may_cut:
        head = screen.head(2)
        clusters = screen.largest_clusters(height - len(head))
    return "\n".join((head or heads[0]) + clusters + strangest)


def _aligned(rows: list[tuple[str, ...]]) -> list[tuple[str, str]]:
    """Of each row, all cells but the last as one text, and the last."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    return [(_GAP.join([*map(str.rjust, row, widths), ""]), row[-1]) for row in rows]


class _Screen:
    def __init__(self, overview: Overview, width: int) -> None:
        self._overview, self._width = overview, width
        self._console = Console(width=width)
        self._rows = _aligned([CLUSTER_HEADINGS, *overview.cluster_rows()])
        self._quotes = [[], *overview.quotes()]

    def head(self, most_lines: int) -> list[str]:
        """All above the clusters, with at most so many lines for each group of columns."""
        lines = [line for text in self._overview.sentences() for line in self._wrapped("", text)]
        groups = self._overview.column_groups()
        lines.append("")
        for kind, names, remark in groups:
            start = kind.ljust(max(len(group.kind) for group in groups)) + _GAP
            counts = range(min(len(names), most_lines * self._width // 3), 0, -1)
            for count in counts:
                wrapped = self._wrapped(start, listed(names, count) + remark)
                if len(wrapped) <= most_lines:
                    break
            lines += wrapped
        return [*lines, ""]

    def clusters(self) -> list[str]:
        return [
            line
            for (start, text), quotes in zip(self._rows, self._quotes, strict=True)
            for line in [*self._wrapped(start, text), *self._under(start, quotes)]
        ]

    def strangest(self) -> list[str]:
        if not (rows := self._overview.strangest()):
            return []
        aligned = _aligned([STRANGE_HEADINGS, *rows])
        return ["", *(line for start, text in aligned for line in self._wrapped(start, text))]

    def largest_clusters(self, room: int) -> list[str]:
        """One line for each, or two with a text, and a last one for those that have no room."""
        profiles = self._overview.profiles
        by_size = sorted(range(len(profiles)), key=lambda at: -profiles[at].size)
        height = 1 + any(self._quotes)
        all_fit = height * len(profiles) < room
        count = len(profiles) if all_fit else max((room - 2) // height, _FEWEST_CLUSTERS)
        lines = []
        for at in 0, *(at + 1 for at in sorted(by_size[:count])):
            start, text = self._rows[at]
            lines += [
                start + self._shortened(start, text),
                *self._under(start, self._quotes[at][:1]),
            ]
        if rest := by_size[count:]:
            share = percent(sum(profiles[at].share for at in rest))
            lines.append(
                f"and {len(rest):,} smaller, with {share} of the rows. `| less` shows all."
            )
        return lines

    def _under(self, start: str, quotes: list[str]) -> Iterator[str]:
        for quote in quotes:
            (line := Text(quote)).truncate(self._room(start), overflow="ellipsis")
            yield " " * len(start) + line.plain

    def _room(self, start: str) -> int:
        return max(self._width - len(start), _NARROWEST)

    def _wrapped(self, start: str, text: str) -> list[str]:
        first, *others = self._lines(text, self._room(start))
        return [start + first, *(" " * len(start) + line for line in others)]

    def _lines(self, text: str, room: int) -> Iterator[str]:
        """Broken after commas where that is enough, so that each trait or name stays whole."""
        line = ""
        for item in text.replace(", ", ",\n").split("\n"):
            if line and cell_len(f"{line} {item}") > room:
                yield from self._folded(line, room)
                line = ""
            line = f"{line} {item}" if line else item
        yield from self._folded(line, room)

    def _folded(self, text: str, room: int) -> list[str]:
        return [line.plain.rstrip() for line in Text(text).wrap(self._console, room)]

    def _shortened(self, start: str, text: str) -> str:
        first = next(self._lines(text, self._room(start) - 2))
        return text if cell_len(text) <= self._room(start) else f"{first} …"
