"""`prepare`: a model that takes raw tables, with categories, holes and wild values."""

from .cells import Cells
from .column import Column, columns_of
from .learning import FIRST_ROWS
from .model import PreparedCluster

__all__ = ["FIRST_ROWS", "Cells", "Column", "PreparedCluster", "columns_of"]
