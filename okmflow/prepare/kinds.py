"""Tells a column's kind from its first values."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from okmflow.cluster.results import FloatArray
from okmflow.tables import is_missing, looks_like_id, to_vectors
from okmflow.tables.constants import arrow_of
from okmflow.tables.numbers import as_floats

from .block import Block
from .cells import finite
from .column import Kind
from .encoders import CategoryEncoder, CodedLevels, ColumnEncoder, NumberEncoder, VectorEncoder

_FEWEST_VALUES = 16
_FEWEST_FOR_ID = 8
_FEW_LEVELS = 8
_FEWEST_FOR_SHAPE = 50
_WORDS_OF_FREE_TEXT = 6
_MOST_PHRASES = 32  # so few long texts are answers that were picked from a list
_HEAVIEST = 1_000_000

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = re.compile(
    r"(?i)([a-z]{3,9},? )?(\d{4}([-/.])\d\d?\3\d\d?|\d\d?([-/.])\d\d?\4(\d\d){1,2}"
    rf"|\d\d?[-/ ]{_MONTH}[-/ ,]+\d{{2,4}}|{_MONTH} +\d\d?,? \d+)(?![\d.]).*"
    r"|\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)?|(19|20)\d\d-(0\d|1[0-2])"
)
_INTERVAL = re.compile(r"\(.*\]|\[.*\)")
_CODE = re.compile(r"0\d+|\d{16,}")
_CODE_NAME = re.compile(r"(?i)zip.?code|post(al)?.?code|(^|[\W_])(zip|code|phone)$")
_SERIAL_NAME = re.compile(r"(?i:[\W_](no|nr|num|number|key)\.?)$|[a-z](No|Nr|Num|Number|Key)$|#$")
# A count of such things has their plural for its name.
_THING_NAME = re.compile(r"(?i)client|customer|employee|flight|patient|product|store|subject|user")
_LEAST_SERIAL = 100  # smaller ones, as under `children_number`, may be counts
_TIME_NAME = re.compile(r"(?i:time|date|epoch|(^|[\W_])(at|ts|created|updated)$)|[a-z]At$")
_TIME_RANGES = ((19000101, 21001231), *((3e8 * 1000**n, 4e9 * 1000**n) for n in range(4)))


class Choice(NamedTuple):
    """What the user has said of a column."""

    kind: Kind | Literal["auto", "any"] = "auto"
    """`any` is the likeliest kind other than `ignore`."""
    weight: float = 1.0

    @staticmethod
    def of(name: str, said: Any, default: "Choice") -> "Choice":
        """From a kind, or a mapping with `as` and `weight`."""
        said = said if isinstance(said, Mapping) else {"as": said}
        kind: Any = said.get("as") or "auto"
        weight = said.get("weight", 1.0)
        if kind not in (*get_args(Kind), "auto") or said.keys() - {"as", "weight"}:
            raise ValueError(
                f"{name!r} can be prepared as {', '.join(get_args(Kind))}, and can have a weight, "
                f"but it has {dict(said)}"
            )
        if not (isinstance(weight, Real) and 0 <= float(weight) <= _HEAVIEST):
            raise ValueError(f"the weight of {name!r} must be from 0 to {_HEAVIEST:,}: {weight!r}")
        if not weight:
            return Choice("ignore")
        return Choice(default.kind if kind == "auto" else kind, float(weight))


class _Sample:
    """A column's values in a block. The slow looks at their text are taken only if needed."""

    def __init__(self, name: str, block: Block) -> None:
        self._texts, self._vectors = block.get("texts", name), block.get("vectors", name)
        numbers = finite(as_floats(block.get("numbers", name)))
        self.numbers = numbers[~np.isnan(numbers)]
        self.has_fractions = bool((self.numbers % 1).any())

    @cached_property
    def levels(self) -> Counter[str]:
        return CodedLevels.of(self._texts).counts()

    @cached_property
    def lengths(self) -> Counter[int]:
        """Of its vectors."""
        held = to_vectors(self._vectors) if self._vectors.null_count < len(self._vectors) else None
        if held is None or 2 * np.isnan(held.values).sum() >= len(held.values):  # lists of words
            return Counter()
        lengths = Counter(held.lengths[held.lengths > 0].tolist())
        are_bands = lengths.keys() == {2} and any(map(_INTERVAL.fullmatch, self.levels))
        return Counter() if are_bands else lengths

    @cached_property
    def words(self) -> int:
        """How many values are neither numbers nor vectors."""
        rest = len(self._texts) - len(self.numbers) - self.lengths.total()
        return (
            max(rest - is_missing(self._texts).true_count, 0)
            if rest > self._texts.null_count
            else 0
        )

    def has_values(self, least: float) -> bool:
        return len(self.numbers) + self.lengths.total() >= least or self.levels.total() >= least

    @property
    def is_truth(self) -> bool:
        return not self.has_fractions and self.levels.keys() <= {"true", "false"}

    @property
    def is_numeric(self) -> bool:
        if not len(self.numbers) or self.words >= len(self.numbers) or self.is_truth:
            return False
        if not self.words:
            return True
        distinct = len(np.unique(self.numbers))
        is_scale = distinct <= _FEW_LEVELS and not self.has_fractions  # such as 0, 1, 2 and 3+
        are_strays = (
            self.words <= len(self.numbers) / 10 or len(self.levels) - distinct <= _FEW_LEVELS
        )
        return are_strays and not is_scale


def decide(name: str, block: Block, choice: Choice, *, is_late: bool) -> ColumnEncoder | str | None:
    """The column's encoder, or why it is left out, or None if too few rows have a value.

    A column that `is_late` may be met by several workers, so nothing is fitted to its values.
    """
    sample, kind = _Sample(name, block), choice.kind
    numbers, lengths = sample.numbers, sample.lengths
    if kind not in ("auto", "any"):
        return _as_asked(name, kind, sample, is_late=is_late)
    if not sample.has_values(min(_FEWEST_VALUES, block.n_rows / 2) if kind == "auto" else 1):
        return None
    if lengths and lengths.total() > sample.words + len(numbers):
        length, count = lengths.most_common(1)[0]
        if 2 * count < lengths.total():
            return "lists of many lengths"
        return VectorEncoder(name, f"{length:,} numbers in each row", length)
    if is_numeric := sample.is_numeric:
        if kind == "auto" and (why := _why_no_amount(name, numbers)):
            return why
        if kind == "any" or not _are_codes(name, sample):
            if _is_skewed(numbers) and not is_late:
                return NumberEncoder(name, "skewed amounts", *_log_of(numbers))
            return NumberEncoder(name, "numbers")
    if kind == "auto" and (why := _why_no_category(sample.levels)):
        return why
    reason = "codes" if is_numeric else "true or false" if sample.is_truth else "words"
    return CategoryEncoder(name, reason)


def _as_asked(name: str, kind: str, sample: _Sample, *, is_late: bool) -> ColumnEncoder | None:
    if kind == "category":
        return CategoryEncoder(name, "as asked")
    if kind == "vector":
        lengths = sample.lengths.most_common(1)
        return VectorEncoder(name, "as asked", lengths[0][0]) if lengths else None
    if not len(sample.numbers):
        return None
    if kind == "log":
        return NumberEncoder(
            name, "as asked", *((0.0, 1.0) if is_late else _log_of(sample.numbers))
        )
    return NumberEncoder(name, "as asked")


def _why_no_amount(name: str, numbers: FloatArray) -> str | None:
    usual = np.sort(numbers)[len(numbers) // 10 : len(numbers) - len(numbers) // 10]
    if _TIME_NAME.search(name) and any(a <= usual[0] <= usual[-1] <= b for a, b in _TIME_RANGES):
        return "a time"
    if _are_clock_times(numbers) or (name.lower() in ("minute", "second") and numbers.max() < 60):
        return "a time of day"
    if looks_like_id("", arrow_of(numbers)):
        return "an id or a counter"
    return "an id" if _are_drawn_at_random(numbers, usual) else None


def _are_clock_times(numbers: FloatArray) -> bool:
    """Such as 1745. Other numbers of that size would now and then end in 60 to 99."""
    minutes = numbers[numbers >= 100] % 100
    is_in_range = 0 <= numbers.min() <= numbers.max() <= 2400 and not (numbers % 1).any()
    has_hours = len(np.unique(numbers // 100)) >= 6 and len(np.unique(minutes)) >= 12
    return bool(
        is_in_range and has_hours and len(minutes) >= _FEWEST_FOR_SHAPE and minutes.max() < 60
    )


def _are_drawn_at_random(numbers: FloatArray, usual: FloatArray) -> bool:
    """Long, whole, distinct and evenly spread. Amounts of such a size have a peak."""
    if len(numbers) < _FEWEST_FOR_SHAPE or usual[0] < 1e7 or (numbers % 1).any():
        return False
    gaps = np.diff(np.quantile(numbers, [0.025, 0.215, 0.405, 0.595, 0.785, 0.975]))
    return bool(len(np.unique(numbers)) == len(numbers) and gaps.max() < 1.5 * gaps.min())


def _are_codes(name: str, sample: _Sample) -> bool:
    """Numbers that name things are judged as words are: a few make a category, and many an id."""
    if sample.has_fractions:
        return False
    if looks_like_id(name, arrow_of(np.empty(0))) or _CODE_NAME.search(name):
        return True
    if _SERIAL_NAME.search(name) and np.median(sample.numbers) >= _LEAST_SERIAL:
        return True
    if _THING_NAME.fullmatch(name) and sample.numbers.max() > 1:
        return True
    return any(map(_CODE.fullmatch, sample.levels)) and all(map(str.isdigit, sample.levels))


def _why_no_category(levels: Counter[str]) -> str | None:
    if not (total := levels.total()):
        return "lists of other things"
    if 10 * sum(count for level, count in levels.items() if _TIME.fullmatch(level)) >= 9 * total:
        return "a date or a time"
    words = sum(len(level.split()) for level in levels) / len(levels)
    are_unique = total >= _FEWEST_FOR_ID and 2 * list(levels.values()).count(1) > total
    if words >= _WORDS_OF_FREE_TEXT and (are_unique or len(levels) > _MOST_PHRASES):
        return "free text"
    return "an id or a name: most values occur once" if are_unique else None


def _is_skewed(numbers: FloatArray) -> bool:
    """Whether large values lie much further apart than small ones. A far group is not enough."""
    numbers = numbers[numbers != 0]
    if len(numbers) < _FEWEST_FOR_SHAPE:
        return False
    ladder = np.quantile(numbers, np.arange(1, 20) / 20, method="nearest")
    if ladder[0] <= 0 or ladder[0] == ladder[-1]:
        return False
    steps = np.diff(ladder)
    widening = np.median(steps[-5:]) / max(np.median(steps[:5]), steps[steps > 0].min())
    has_long_tail = ladder[-1] - ladder[14] > 1.3 * (ladder[14] - ladder[4])
    return bool(widening > (4 if has_long_tail else 30))


def _log_of(numbers: FloatArray) -> tuple[float, float]:
    """The origin, and the knee that makes the values most symmetric, whatever their unit."""
    usual = numbers.clip(*np.quantile(numbers, [0.025, 0.975], method="nearest"))
    origin = min(float(usual.min()), 0.0)
    if not (above := (usual - origin)[usual > origin]).size:
        return origin, 1.0
    # Further down, a zero would lie far from all other values, while without zeros no harm is done.
    lowest = np.quantile(above, 0.05) if len(above) < len(usual) else above.min() / 1000
    knees = np.geomspace(max(lowest, 1e-140), max(np.median(above), lowest, 1e-140), 16)
    logs = np.arcsinh((usual - origin) / knees[:, None])
    logs -= logs.mean(axis=1, keepdims=True)
    skews = np.abs((logs**3).mean(axis=1)) / np.maximum(logs.std(axis=1), 1e-12) ** 3
    # Sorted input shows a narrow slice of the values, which any knee leaves equally skewed.
    return origin, float(knees[(skews <= skews.min() + 0.2).argmax()])
