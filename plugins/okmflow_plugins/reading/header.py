"""Whether a table's first row names its columns, and the names that result."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache
from itertools import pairwise

from okmflow_plugins.reading.arrays import spells_missing

_NUMBER = re.compile(
    r"[-+−($€£¥₹]{0,2}(?:\d+(?:[.,]\d*)?|[.,]\d+|\d{1,3}(?:[.,'’\s]\d{2,3})+(?:[.,]\d+)?)"
    r"(?:[eE][-+]?\d+)?(?:\s?[$€£¥₹])?[-)]?|[-+−]?[iI]nf(?:inity)?"
)
_TIME = re.compile(r"\d{1,4}[-/.:]\d\d?[-/.:\dTZ+ ]*(?:[AP]M|UTC)?")
_YEAR = re.compile(r"(?:1[89]|2[01])\d\d")


class Shape(Enum):
    EMPTY = auto()
    NUMBER = auto()
    TIME = auto()
    WORD = auto()


class Verdict(Enum):
    HEADER = auto()
    ONLY_WORDS = auto()
    """Words above words, which is taken as a header for want of anything better."""
    RATHER_HEADER = auto()
    RATHER_DATA = auto()
    DATA = auto()

    @property
    def is_header(self) -> bool:
        return self not in (Verdict.RATHER_DATA, Verdict.DATA)

    @property
    def is_doubtful(self) -> bool:
        return self in (Verdict.RATHER_HEADER, Verdict.RATHER_DATA)


def shape(cell: str) -> Shape:
    """What a cell looks like, under any decimal mark."""
    return _shape(cell) if len(cell) <= 64 else Shape.WORD


@lru_cache(maxsize=4096)
def _shape(cell: str) -> Shape:
    if not cell:
        return Shape.EMPTY
    if _NUMBER.fullmatch(cell):
        return Shape.NUMBER
    return Shape.TIME if _TIME.fullmatch(cell) else Shape.WORD


def judge_header(first: Sequence[str], below: Sequence[Sequence[str]]) -> Verdict:
    """Compare the first row with those below it, column by column."""
    rows = [row for row in below[:50] if row != first]
    columns = [[row[i] for row in rows if i < len(row) and row[i]] for i in range(len(first))]
    alike = unlike = 0
    texts = []
    for cell, column in zip(first, columns, strict=True):
        usual = usual_shape(column)
        if usual is Shape.WORD and cell:
            texts.append((cell, column))
        elif usual is Shape.EMPTY:
            alike += shape(cell) in (Shape.NUMBER, Shape.TIME)
        elif shape(cell) is usual:
            alike += 1
        elif cell and not spells_missing(cell):
            unlike += 1
    if unlike and not alike:
        return Verdict.HEADER
    if any(cell in column for cell, column in texts) and unlike <= alike:
        return Verdict.DATA
    if not alike:
        has_word = any(shape(cell) is Shape.WORD for cell in first)
        all_missing = all(not cell or spells_missing(cell) for cell in first)
        return Verdict.ONLY_WORDS if has_word and not all_missing else Verdict.DATA
    if verdict := _judge_numbered(first, rows, texts, unlike):
        return verdict
    if not unlike:
        return Verdict.DATA
    return Verdict.RATHER_HEADER if unlike > alike else Verdict.RATHER_DATA


def name_columns(cells: Sequence[str]) -> tuple[str, ...]:
    """A name for each column: `column_3` for an empty one, and `x_2` for the second `x`."""
    wanted = [cell.strip() for cell in cells]
    taken, seen, names = set(wanted), Counter[str](), []
    for place, name in enumerate(wanted, 1):
        if not name or seen[name]:
            stem = name or f"column_{place}"
            name = stem
            while name in taken:
                seen[stem] = max(seen[stem], 1) + 1
                name = f"{stem}_{seen[stem]}"
            taken.add(name)
        seen[name] += 1
        names.append(name)
    return tuple(names)


def usual_shape(column: Sequence[str]) -> Shape:
    """What most of a column's filled cells look like."""
    shapes = Counter(map(shape, column))
    if shapes[Shape.WORD]:
        # A few distinct words might all be spellings of a missing value.
        words = {cell for cell in column if shape(cell) is Shape.WORD}
        if len(words) <= 3:
            shapes[Shape.WORD] -= sum(column.count(word) for word in words if spells_missing(word))
    return (
        max((Shape.NUMBER, Shape.TIME, Shape.WORD), key=shapes.__getitem__)
        if +shapes
        else Shape.EMPTY
    )


def _judge_numbered(
    first: Sequence[str],
    rows: Sequence[Sequence[str]],
    texts: Sequence[tuple[str, list[str]]],
    unlike: int,
) -> Verdict | None:
    """For a row whose numbers count up in even steps, as `Letter,1,2,3` or `country,2020,2021`."""
    if not (run := _even_run(first)):
        return None
    is_years = _are_years(run)
    is_count = run[0] in (0, 1) and run[1] - run[0] == 1
    if not rows:
        has_label = any(len(cell) > 1 and cell.isalpha() for cell in first)
        return (
            Verdict.RATHER_HEADER if has_label and len(run) > 2 and (is_count or is_years) else None
        )
    if unlike:
        return Verdict.HEADER if len(run) > 2 or is_years else None
    places = [i for i, cell in enumerate(first) if shape(cell) is Shape.NUMBER]
    beneath = [row[i] for row in rows for i in places if i < len(row) and row[i]]
    are_fractions = 5 * sum(not cell.lstrip("-").isdigit() for cell in beneath) >= 4 * len(beneath)
    lengths = [(len(cell), {len(value) for value in column}) for cell, column in texts]
    stands_out = [length not in others for length, others in lengths if len(others) == 1]
    if stands_out and not any(stands_out):
        return Verdict.RATHER_DATA if is_count and len(run) > 2 else None
    # Any two numbers that rise are an even run, so the first row below must also be of years.
    if is_years and not _are_years(_even_run(rows[0])) and (texts or len(run) > 2):
        has_year = any(_YEAR.fullmatch(cell) for cell in beneath)
        if len(run) > 2 or not has_year:
            return Verdict.HEADER
    labelled = bool(texts) or not first[0]
    if is_count and len(run) > 2 and len(rows) > 1 and any(stands_out):
        return Verdict.HEADER
    if _even_run(rows[0]) and len(run) > 2:
        return None
    if is_count and are_fractions and (run[0] == 0 or labelled or len(run) > 3):
        return Verdict.RATHER_HEADER
    if len(run) >= (3 if labelled and is_count else 6) or (is_count and not first[0]):
        return Verdict.RATHER_HEADER
    return Verdict.RATHER_DATA if is_count and len(run) > 2 else None


def _are_years(run: Sequence[int]) -> bool:
    return bool(run) and all(_YEAR.fullmatch(str(number)) for number in run)


def _even_run(row: Sequence[str]) -> list[int]:
    """The row's numbers, if there are several and they are whole and rise in even steps."""
    numbers = [cell for cell in row if shape(cell) is Shape.NUMBER]
    if len(numbers) < 2 or not all(cell.isdecimal() for cell in numbers):
        return []
    run = [int(cell) for cell in numbers]
    steps = {b - a for a, b in pairwise(run)}
    return run if len(steps) == 1 and run[1] > run[0] else []
