"""The detector of a prepared model. It scores values unclipped, and rare levels by their rarity."""

import json
from collections.abc import Iterator, Sequence
from copy import copy
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from okmflow.cluster.anomaly.detector import Detector
from okmflow.cluster.anomaly.reasons import AMONG_NEIGHBORS, of_whole_vector, phrases, usual_ranges
from okmflow.cluster.anomaly.reference import Reference
from okmflow.cluster.results import BoolArray, FloatArray, IntArray
from okmflow.spelling import shortened

from . import saved
from .block import Block
from .cells import Cells
from .encoders import CategoryEncoder, ColumnEncoder, NumberEncoder

if TYPE_CHECKING:
    from .model import PreparedCluster

_RARE = 4  # a level with so many times less than an even share
_RARITY_SAY = 4
_RARE_PERCENT = 2
_USUAL_SHARE, _MOST_USUAL = 0.8, 3


class PreparedDetector(Detector[Block]):
    def __init__(self) -> None:
        super().__init__()
        self.encoders: list[ColumnEncoder] = []
        """As they stood at the last renewal. Only a category keeps its statistics."""
        self.widths: list[int] = []
        self.says: list[float] = []
        self.row_weight = 1.0

    def _forms(self, model: "PreparedCluster", cells: Cells | None = None) -> set[Any]:
        own = {(encoder.form, encoder.name) for encoder in self.encoders}
        return own.union(model._preparation.forms_of_use(cells, is_settled=model.is_settled))

    def _stored(self, model: "PreparedCluster", rows: Cells) -> Block:
        return Block(rows.read(self._forms(model, rows)), np.ones(len(rows)))

    def _take(self, rows: Block, places: IntArray) -> Block:
        return rows.take(places)

    def _join(self, parts: Sequence[Block]) -> Block:
        return Block.joined(parts)

    def _fit(self, model: "PreparedCluster", sample: Block, weights: FloatArray) -> None:
        self._copy_columns(model)
        self._set_reference(model, self._features(self._parsed(sample), sample.n_rows), weights)

    def _fit_to_features(
        self, model: "PreparedCluster", features: FloatArray, weights: FloatArray
    ) -> None:
        self._copy_columns(model)
        self._set_reference(model, features, weights)

    def renew(self, model: Any, *, is_last: bool = False) -> None:
        super().renew(model, is_last=is_last)
        forms = self._forms(model)
        self.pieces = [(rows.only(forms), *rest) for rows, *rest in self.pieces]  # type: ignore[misc]

    def _copy_columns(self, model: "PreparedCluster") -> None:
        preparation = model._preparation
        pairs = zip(preparation.encoders.values(), preparation.features, strict=True)
        used = [(encoder, len(own.names)) for encoder, own in pairs if own.names]
        self.encoders = [copy(e) if isinstance(e, CategoryEncoder) else e.blank() for e, _ in used]
        self.widths = [width for _, width in used]
        self.says = [preparation.choice(encoder.name).weight for encoder in self.encoders]
        self.row_weight = model._state.header.mean_weight

    def _set_reference(
        self, model: "PreparedCluster", features: FloatArray, weights: FloatArray
    ) -> None:
        space = model._preparation.space
        self.reference = Reference.of(
            model._state, model._parameters, features, weights, constant=space.low == space.high
        )

    def _parsed(self, rows: Block) -> list[Any]:
        return [each.parse(rows.get(each.form, each.name)) for each in self.encoders]

    def _columns(self) -> Iterator[tuple[ColumnEncoder, slice]]:
        for encoder, width, end in zip(
            self.encoders, self.widths, accumulate(self.widths), strict=True
        ):
            yield encoder, slice(end - width, end)

    def _features(self, parsed: list[Any], n_rows: int) -> FloatArray:
        features = np.zeros((n_rows, sum(self.widths)), order="F")
        for (encoder, span), values in zip(self._columns(), parsed, strict=True):
            if isinstance(encoder, CategoryEncoder):
                encoder.one_hot(values, features[:, span])
            else:
                features[:, span] = values.reshape(n_rows, -1)
        return features

    def _rarities(self, parsed: list[Any], own: FloatArray | None) -> dict[int, FloatArray]:
        """By the place of a category, what its levels add to the squared distances.

        A one-hot feature puts a new level no farther away than a common one. Pearson's residual,
        1 / √share, tells them apart, and grows slowly enough to leave wild numbers on top.
        """
        assert self.reference
        others = self.row_weight * (1 if own is None else 1 - own * self.reference.rows)
        found = {}
        for place, (encoder, values) in enumerate(zip(self.encoders, parsed, strict=True)):
            if isinstance(encoder, CategoryEncoder):
                counts = np.maximum(encoder.most_counts(values) + others, self.row_weight)
                even = encoder.weight / max(len(encoder.counts), 1)
                residuals = np.fmax(np.sqrt(even / counts) - np.sqrt(_RARE), 0)
                found[place] = self.says[place] * _RARITY_SAY * residuals
        return found

    def _squares(self, rows: Block, own: FloatArray | None) -> FloatArray:
        assert self.reference
        features = self._features(parsed := self._parsed(rows), rows.n_rows)
        rarity = sum(self._rarities(parsed, own).values())
        return self.reference.squares(features, own) + self.reference.blend.slope * rarity

    def _reasons(self, model: Any, rows: Block, own: FloatArray | None) -> list[str | None]:
        reference = self.reference
        assert reference
        features = self._features(parsed := self._parsed(rows), rows.n_rows)
        compared = reference.compare(features, own)
        by_column = np.add.reduceat(compared.parts, np.cumsum([0, *self.widths[:-1]]), axis=1)
        for place, rarity in (rarities := self._rarities(parsed, own)).items():
            by_column[:, place] += rarity
        blamed, reasons = by_column.argmax(axis=1), np.empty(rows.n_rows, object)
        for place, (encoder, span) in enumerate(self._columns()):
            if not len(at := np.flatnonzero((blamed == place) & by_column.any(axis=1))):
                continue
            if isinstance(encoder, CategoryEncoder):
                shares = reference.origin[span] + compared.means[at, span] / reference.metric[span]
                levels = [parsed[place].levels[code] for code in parsed[place].codes[at].tolist()]
                is_rare = rarities[place][at] > by_column[at, place] / 2
                reasons[at] = _of_levels(encoder, levels, is_rare, shares)
                continue
            worst = compared.parts[at, span].argmax(axis=1)
            numbers, is_local = usual_ranges(
                reference, features, compared, (at, span.start + worst)
            )
            if isinstance(encoder, NumberEncoder):
                reasons[at] = phrases([encoder.name] * len(at), encoder.unparsed(numbers), is_local)
            else:
                reasons[at] = phrases([f"{encoder.name}[{n}]" for n in worst], numbers, is_local)
                whole = of_whole_vector(encoder.name, reference, features, compared, (at, span))
                reasons[list(whole)] = list(whole.values())
        return list(reasons)

    def _packed(self, model: "PreparedCluster", rows: Block | None) -> bytes:
        columns = [self.encoders, self.widths, self.says, self.row_weight]
        sample = b"" if rows is None else rows.only(self._forms(model)).to_bytes()
        return json.dumps(columns, default=saved.as_plain).encode() + b"\n" + sample

    def _unpacked(self, model: Any, data: bytes, n_rows: int) -> Block:
        text, _, sample = data.partition(b"\n")
        encoders, self.widths, self.says, self.row_weight = json.loads(text)
        self.encoders = [saved.encoder_of(**each) for each in encoders]
        rows = Block.from_bytes(sample)
        if rows.n_rows != n_rows or sum(self.widths) != (
            len(self.reference.origin) if self.reference else 0
        ):
            raise ValueError("its sample does not fit its columns")
        return rows


def _of_levels(
    encoder: CategoryEncoder, levels: list[str], is_rare: BoolArray, shares: FloatArray
) -> list[str]:
    """`shares` are those of each level among each row's neighbors."""
    usual, reasons = _usual_levels(encoder), []
    for level, rare, place in zip(levels, is_rare, shares.argmax(axis=1), strict=True):
        start, commonest = f"{encoder.name} {shortened(level)}", encoder.levels[place]
        if level not in encoder.counts:
            reasons.append(f"{start} ({'rare' if encoder.is_crowded else 'new'}), {usual}")
        elif rare or commonest == level:
            share = float(f"{100 * encoder.counts[level] / encoder.weight:.2g}")
            reasons.append(
                f"{start} ({'rare, ' * (share < _RARE_PERCENT)}{share:g}% of rows), {usual}"
            )
        else:
            reasons.append(f"{start}, usually {shortened(commonest)}{AMONG_NEIGHBORS}")
    return reasons


def _usual_levels(encoder: CategoryEncoder) -> str:
    ranked = sorted(encoder.counts, key=encoder.counts.__getitem__, reverse=True)[:_MOST_USUAL]
    totals = np.cumsum([encoder.counts[level] for level in ranked]) / encoder.weight
    named = list(map(shortened, ranked[: totals.searchsorted(_USUAL_SHARE) + 1]))
    *others, last = named if totals[-1] >= _USUAL_SHARE else [*named, "others"]
    return f"usually {', '.join(others)} or {last}" if others else f"usually {last}"
