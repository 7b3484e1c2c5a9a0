"""Helpers for record batches, shared by the engine and by plugins.

It knows Arrow, and nothing of files or runs. Start at `find_column` and `to_numbers`.
Names are imported on first use, so that printing an error does not load pyarrow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from okmflow.tables.columns import (
        INDEX_LEVEL,
        OPEN_SCHEMA,
        ROW_LABELS,
        ColumnLookup,
        find_column,
        select_columns,
    )
    from okmflow.tables.constants import array_of, scalar_of
    from okmflow.tables.ids import looks_like_id
    from okmflow.tables.numbers import is_missing, to_numbers
    from okmflow.tables.text import printable
    from okmflow.tables.vectors import is_abbreviated, is_vector_type, leaf_columns, to_vectors
    from okmflow.tables.where import Where

__all__ = [
    "INDEX_LEVEL",
    "OPEN_SCHEMA",
    "ROW_LABELS",
    "ColumnLookup",
    "Where",
    "array_of",
    "find_column",
    "is_abbreviated",
    "is_missing",
    "is_vector_type",
    "leaf_columns",
    "looks_like_id",
    "printable",
    "scalar_of",
    "select_columns",
    "to_numbers",
    "to_vectors",
]

_MODULES = (
    "text",
    "where",
    "constants",
    "columns",
    "numbers",
    "ids",
    "vectors",
)  # the lightest first

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module in _MODULES if name in __all__ else ():
            if name in (names := vars(import_module(f"{__name__}.{module}"))):
                return names[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
