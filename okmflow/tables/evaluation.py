"""Applies a parsed `where` to a batch with Arrow compute.

Logic has three values, as in SQL: a comparison with a missing value is neither true nor false.
"""

from collections.abc import Callable
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from okmflow.errors import PipelineError
from okmflow.tables.columns import ColumnLookup
from okmflow.tables.constants import scalar_of
from okmflow.tables.numbers import is_missing
from okmflow.tables.operands import (
    Operand,
    aligned,
    as_booleans,
    as_floats,
    column_operand,
    literal_operand,
    null_unless,
)
from okmflow.tables.syntax import Literal, Name, Node, Operation, Value, walk

_Binary = Callable[[pa.Array, pa.Array], pa.Array]


def _divide(left: pa.Array, right: pa.Array) -> pa.Array:
    return pc.divide(left, null_unless(pc.not_equal(right, scalar_of(0.0)), right))


def _floor_divide(left: pa.Array, right: pa.Array) -> pa.Array:
    return pc.floor(_divide(left, right))


def _modulo(left: pa.Array, right: pa.Array) -> pa.Array:
    return pc.subtract(left, pc.multiply(_floor_divide(left, right), right))


_LOGIC: dict[str, _Binary] = {"and": pc.and_kleene, "or": pc.or_kleene}
_COMPARISONS: dict[str, _Binary] = {
    "==": pc.equal,
    "!=": pc.not_equal,
    "<": pc.less,
    "<=": pc.less_equal,
    ">": pc.greater,
    ">=": pc.greater_equal,
}
_ARITHMETIC: dict[str, Callable[..., pa.Array]] = {
    "+": pc.add,
    "-": pc.subtract,
    "*": pc.multiply,
    "/": _divide,
    "//": _floor_divide,
    "%": _modulo,
    "**": pc.power,
    "abs": pc.abs,
}


def matching_rows(
    condition: Node, batch: pa.RecordBatch, lookup: ColumnLookup | None
) -> pa.RecordBatch:
    """The rows for which the condition is true."""
    columns = _columns(condition, batch, lookup or ColumnLookup())
    if not batch.num_rows:
        return batch
    keep = as_booleans(_Evaluation(columns, batch.num_rows).value(condition))
    return batch.filter(keep)


def _columns(condition: Node, batch: pa.RecordBatch, lookup: ColumnLookup) -> dict[str, Operand]:
    nodes = list(walk(condition))
    # Whoever asks whether a column is None expects that it may not be there.
    optional = [
        n.operands[0] for n in nodes if isinstance(n, Operation) and n.operator == "is None"
    ]
    return {
        name.name: column_operand(*lookup.find(batch, name.name, optional=name in optional))
        for name in dict.fromkeys(node for node in reversed(nodes) if isinstance(node, Name))
    }


class _Evaluation:
    def __init__(self, columns: dict[str, Operand], rows: int) -> None:
        self._columns = columns
        self._rows = rows

    def value(self, node: Node) -> Operand:
        if isinstance(node, Name):
            return self._columns[node.name]
        if isinstance(node, Literal):
            return Operand(pa.repeat(literal_operand([node.value]).array[0], self._rows))
        return Operand(self._result(node.operator, node.operands))

    def _result(self, operator: str, nodes: tuple[Node, ...]) -> pa.Array:
        operands = map(self.value, nodes)
        if operator in _LOGIC:
            return reduce(_LOGIC[operator], map(as_booleans, operands))
        if operator in _ARITHMETIC:
            return _ARITHMETIC[operator](*map(as_floats, operands))
        if operator in _COMPARISONS:
            return _compare(operator, *operands)
        subject = next(operands)
        literals = [node.value for node in nodes[1:] if isinstance(node, Literal)]
        if operator == "in":
            return _is_among(subject, literals)
        if operator == "contains":
            return _contains(subject, str(literals[0]))
        return pc.invert(as_booleans(subject)) if operator == "not" else _is_none(subject)


def _compare(operator: str, left: Operand, right: Operand) -> pa.Array:
    compare = _COMPARISONS[operator]
    result = compare(*aligned(left, right))
    if operator in ("==", "!="):
        if result.null_count and "text" in (left.kind, right.kind):
            # A word is no number, so it differs from every number.
            both = pc.and_(_has_value(left), _has_value(right))
            return pc.coalesce(result, null_unless(both, scalar_of(operator == "!=")))
    elif left.kind == right.kind == "text" and left.field and right.field:
        # Stray words may have made text of two columns of numbers.
        return pc.coalesce(compare(as_floats(left), as_floats(right)), result)
    return result


def _is_among(subject: Operand, literals: list[Value]) -> pa.Array:
    """The same as comparing with each literal in turn, but in one pass for each type of literal."""
    found = pa.repeat(scalar_of(False), len(subject.array))
    for python_type in (str, bool, int, float):
        if values := [value for value in literals if type(value) is python_type]:
            array, members = aligned(subject, literal_operand(values))
            if pa.types.is_floating(array.type):  # -0.0 and 0.0 are equal, but hash differently
                array, members = (pc.add(side, scalar_of(0.0)) for side in (array, members))
            known = pc.or_(pc.is_valid(array), _has_value(subject))
            among = pc.is_in(array, value_set=members, skip_nulls=True)
            found = pc.or_kleene(found, null_unless(known, among))
    return pc.or_kleene(found, _is_none(subject)) if None in literals else found


def _contains(subject: Operand, part: str) -> pa.Array:
    if subject.kind == "other":
        raise PipelineError(f"{subject} is not text, so it cannot be searched")
    return pc.match_substring(subject.array.cast(pa.string()), part)


def _is_none(operand: Operand) -> pa.Array:
    if pa.types.is_floating(operand.array.type):
        return pc.is_null(as_floats(operand))
    return pc.is_null(operand.array)


def _has_value(operand: Operand) -> pa.Array:
    """False for null and NaN, and for the spellings of a missing number in a text column."""
    if operand.kind == "text" and operand.field:
        return pc.invert(is_missing(operand.array))
    return pc.invert(_is_none(operand))
