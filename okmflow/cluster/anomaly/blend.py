"""How a row's distances to a near and to a wide neighborhood become one squared score."""

from typing import NamedTuple

import numpy as np

from ..results import FloatArray

TYPICAL = [0.95, 0.8]
"""The share of rows that lie within the typical near distance, and within the wide one."""

_NEAR_SAY = 1 / 3

SAYS = np.array([0.4, 0.6])
"""The exponents of the near and the wide distance in a `GeometricBlend`."""


class Blend(NamedTuple):
    """Holds the typical squared distances, at which the score is 1.

    The wide distance ranks real anomalies best. But it is large throughout a small group, or one of
    many, so it counts by its logarithm, and leaves the rows between the groups on top.
    """

    near: float
    wide: float

    @staticmethod
    def neighborhoods(rows: float) -> FloatArray:
        """As shares of the weight."""
        return np.array([max(0.002, min(2 / rows, 0.4)), max(0.1, min(4 / rows, 0.4))])

    @property
    def slope(self) -> float:
        """What a typical row's squared score gains as both squared distances gain 1."""
        return _NEAR_SAY / self.near + (1 - _NEAR_SAY) / (self.wide * float(np.log(4)))

    def squares(self, near: FloatArray, wide: FloatArray) -> FloatArray:
        return near * (_NEAR_SAY / self.near) + (1 - _NEAR_SAY) * np.log2(1 + wide / self.wide)


class GeometricBlend(NamedTuple):
    """A distance that can be split among the features, so reasons are drawn from it.

    It is also the score of a reference that was saved in format 1, whose p holds for no other.
    """

    @staticmethod
    def neighborhoods(rows: float) -> FloatArray:
        return np.maximum([0.01, 0.1], min(4 / rows, 0.4))

    @property
    def slope(self) -> float:
        return 1.0

    def squares(self, near: FloatArray, wide: FloatArray) -> FloatArray:
        return wide * (near / wide) ** float(SAYS[0])


AnyBlend = Blend | GeometricBlend
