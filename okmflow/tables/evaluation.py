"""Applies a parsed `where` to a batch with Arrow compute.

Logic has three values, as in SQL: a comparison with a missing value is neither true nor false.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import compress, pairwise

import pyarrow as pa
import pyarrow.compute as pc

from okmflow.errors import PipelineError
from okmflow.tables.columns import ColumnLookup
from okmflow.tables.constants import null_unless, scalar_of
from okmflow.tables.numbers import is_missing
from okmflow.tables.operands import (
    Operand,
    aligned,
    aligned_numbers,
    as_booleans,
    as_floats,
    column_operand,
    literal_operand,
    long_ids,
)
from okmflow.tables.syntax import Literal, Name, Node, Operation, Value, walk

_Binary = Callable[[pa.Array, pa.Array], pa.Array]


def _divide(left: pa.Array, right: pa.Array) -> pa.Array:
    return pc.divide(left, _nonzero(right))


def _floor_divide(left: pa.Array, right: pa.Array) -> pa.Array:
    return pc.floor(_divide(left, right))


def _modulo(left: pa.Array, right: pa.Array) -> pa.Array:
    if hasattr(pc, "modulo"):  # from pyarrow 26 on
        return pc.modulo(left, _nonzero(right))
    number = float if pa.types.is_floating(left.type) else int
    pairs = zip(left.to_pylist(), right.to_pylist(), strict=True)
    rests = [number(a) % number(b) if a is not None and b else None for a, b in pairs]
    return pa.array(rests, left.type)


def _nonzero(divisors: pa.Array) -> pa.Array:
    return null_unless(as_booleans(Operand(divisors)), divisors)


_LOGIC: dict[str, _Binary] = {"and": pc.and_kleene, "or": pc.or_kleene}
_COMPARISONS: dict[str, _Binary] = {
    "Eq": pc.equal,
    "NotEq": pc.not_equal,
    "Lt": pc.less,
    "LtE": pc.less_equal,
    "Gt": pc.greater,
    "GtE": pc.greater_equal,
}
_ARITHMETIC: dict[str, Callable[..., pa.Array]] = {
    "Add": pc.add,
    "Sub": pc.subtract,
    "Mult": pc.multiply,
    "Div": _divide,
    "FloorDiv": _floor_divide,
    "Pow": pc.power,
    "abs": pc.abs,
}


def matching_rows(
    condition: Node, batch: pa.RecordBatch, lookup: ColumnLookup | None
) -> pa.RecordBatch:
    """The rows for which the condition is true."""
    lookup = lookup or ColumnLookup()
    try:
        columns = _columns(condition, batch, lookup)
    except PipelineError as error:
        raise PipelineError(f'{error} Text needs quotes, as in city == "Oslo".') from None
    if not batch.num_rows:
        return batch
    keep = _Evaluation(columns, batch.num_rows, partial(lookup.misfit, batch)).truth(condition)
    try:
        return batch.filter(keep)
    except pa.ArrowNotImplementedError:
        columns_kept = [_filtered(column, keep) for column in batch.columns]
        return pa.RecordBatch.from_arrays(columns_kept, schema=batch.schema)


def _filtered(column: pa.Array, keep: pa.Array) -> pa.Array:
    """Arrow cannot filter string views or run-length encodings, but it can slice anything."""
    try:
        return column.filter(keep)
    except pa.ArrowNotImplementedError:
        runs = pc.run_end_encode(keep)
        bounds = pairwise([0, *runs.run_ends.to_pylist()])
        kept = [column[start:end] for start, end in compress(bounds, runs.values.to_pylist())]
        return pa.concat_arrays(kept or [column[:0]])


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


@dataclass
class _Evaluation:
    columns: dict[str, Operand]
    rows: int
    misfit: Callable[[PipelineError], pa.Array]

    def truth(self, node: Node) -> pa.Array:
        operand = self.value(node)
        try:
            return as_booleans(operand)
        except PipelineError as error:
            return as_booleans(Operand(self.misfit(error)))

    def value(self, node: Node) -> Operand:
        if isinstance(node, Name):
            return self.columns[node.name]
        if isinstance(node, Literal):
            return Operand(pa.repeat(literal_operand([node.value]).array[0], self.rows))
        try:
            return Operand(self._result(node.operator, node.operands))
        except PipelineError as error:
            return Operand(self.misfit(error))

    def _result(self, operator: str, nodes: tuple[Node, ...]) -> pa.Array:
        operands = map(self.value, nodes)
        if operator in _LOGIC:
            return reduce(_LOGIC[operator], map(self.truth, nodes))
        if operator == "Mod":
            return _remainder(*operands)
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


def _remainder(left: Operand, right: Operand) -> pa.Array:
    """Exact for whole numbers, as `id % 10 == 0` is the way to take a sample."""
    rest = _modulo(*aligned_numbers(left, right))
    if ids := long_ids(left, right):
        return pc.coalesce(as_floats(Operand(_modulo(*ids))), rest)
    return rest


def _compare(operator: str, left: Operand, right: Operand) -> pa.Array:
    compare = _COMPARISONS[operator]
    result = compare(*aligned(left, right))
    if left.kind != right.kind:
        result = _exact_for_ids(compare, left, right, result)
    if operator in ("Eq", "NotEq"):
        if result.null_count and "text" in (left.kind, right.kind):
            # A word is no number, so it differs from every number.
            both = pc.and_(_has_value(left), _has_value(right))
            return pc.coalesce(result, null_unless(both, scalar_of(operator == "NotEq")))
    elif left.kind == right.kind == "text" and left.field and right.field:
        # Stray words may have made text of two columns of numbers.
        as_numbers = compare(as_floats(left), as_floats(right))
        return _exact_for_ids(compare, left, right, pc.coalesce(as_numbers, result))
    return result


def _exact_for_ids(test: _Binary, left: Operand, right: Operand, result: pa.Array) -> pa.Array:
    return pc.coalesce(test(*ids), result) if (ids := long_ids(left, right)) else result


def _is_among(subject: Operand, literals: list[Value]) -> pa.Array:
    """The same as comparing with each literal in turn, but in one pass for each type of literal."""
    found = pa.repeat(scalar_of(False), len(subject.array))
    for python_type in (str, bool, int, float):
        if values := [value for value in literals if type(value) is python_type]:
            listed = literal_operand(values)
            array, members = aligned(subject, listed)
            if pa.types.is_floating(array.type):  # -0.0 and 0.0 are equal, but hash differently
                array, members = (pc.add(side, scalar_of(0.0)) for side in (array, members))
            known = pc.or_(pc.is_valid(array), _has_value(subject))
            among = pc.is_in(array, value_set=members, skip_nulls=True)
            if python_type is int:
                among = _exact_for_ids(_is_in, subject, listed, among)
            found = pc.or_kleene(found, null_unless(known, among))
    return pc.or_kleene(found, _is_none(subject)) if None in literals else found


def _is_in(array: pa.Array, members: pa.Array) -> pa.Array:
    return null_unless(pc.is_valid(array), pc.is_in(array, value_set=members))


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
