"""A model as bytes (docs/reference/saved-models.md). Every release must read every version."""

import json
import struct
import zlib
from operator import attrgetter
from typing import Any

import numpy as np

from . import inputs, solving, units
from .given import rechecked
from .native import calls, layout
from .native.state import SUMMARY_ARRAYS, ModelState
from .parameters import GIVEN, MODES, SCALES, Hyperparameters

VERSION = 2

_SCALES = (*SCALES, GIVEN)
_MAGIC = b"okmflow model\n"
PREPARED_MAGIC = b"okmflow prepared model\n"
_START = struct.Struct(f"<{len(_MAGIC)}sH")
# k (or minus max_k), mode, max_centers, delta, scale, half_life, seed; features, the names' length.
_PARAMETERS = struct.Struct("<qBqdBdqqq")
_CHECKSUM = struct.Struct("<I")
_INTEGERS = (
    *("n_seen", "next_id", "peak_centers", "selections", "faded_at", "fitted_at", "is_pinned"),
    *("summary.count", "clusters.count", "tracker.count", "tracker.tau", "tracker.count_at_tau"),
    *("typical.samples", "typical.streak"),
    *("history.count", "history.stride", "history.n_scale_changes"),
)
_FLOATS = (
    *("total_loss", "facility_cost", "fitted_cost", "fitted_weight", "loss_since_fit"),
    *("tracker.radius", "tracker.radius_at_tau", "typical.loss"),
)
_SCALARS = struct.Struct(f"<{len(_INTEGERS)}q{len(_FLOATS)}d")
_OF_WEIGHTS = ("mean_weight", "least_weight", "weight_since_fit")
_WEIGHTS = struct.Struct(f"<{len(_OF_WEIGHTS)}d")
_FIRST_ARRAYS = (
    *SUMMARY_ARRAYS,
    *("summary.metric", "clusters.metric", "clusters.position", "last_row", "movement"),
    *("tracker.points", "tracker.points_at_tau"),
    *("history.rows", "history.losses", "history.sizes", "history.scale_changes"),
)
_ARRAYS = {1: _FIRST_ARRAYS, 2: (*_FIRST_ARRAYS, "clusters.id")}
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-307, 2.0**63 * inputs.HEAVIEST
_CONSTANT = -1.0  # in `movement`, marks a feature whose metric is stored as 1 and stands for 0
_scalars_of = attrgetter(*_INTEGERS, *_FLOATS)
_weights_of = attrgetter(*_OF_WEIGHTS)

Names = tuple[str, ...] | None


def encode(parameters: Hyperparameters, names: Names, state: ModelState) -> bytes:
    k, mode, max_centers, delta, scale, half_life, seed, is_auto = parameters
    header = state.header
    text = b"null" if names is None else json.dumps(names).encode()
    arrays = dict(zip(_ARRAYS[VERSION], state.used_bytes(_ARRAYS[VERSION]), strict=True))
    has_gaps = int.from_bytes(arrays["clusters.id"][-8:], "little") >= header.clusters.count > 0
    is_weighted = (weights := _weights_of(header)) != _unweighted(state)
    version = 2 if scale == GIVEN or is_auto or has_gaps or is_weighted else 1
    mode_code, scale_code = MODES.index(mode), _SCALES.index(scale)
    arguments = (
        -k if is_auto else k,
        mode_code,
        max_centers,
        delta,
        scale_code,
        half_life or 0,
        seed,
    )
    if version == 1:
        del arrays["clusters.id"]
    if not header.is_tracked and (constant := state.used("summary.metric") == 0).any():
        for name, mark in ("summary.metric", 1), ("movement", _CONSTANT):
            arrays[name] = np.where(constant, mark, state.used(name)).tobytes()
    content = b"".join(
        [
            _START.pack(_MAGIC, version),
            _PARAMETERS.pack(*arguments, header.summary.features, len(text)),
            _SCALARS.pack(*_scalars_of(header)),
            _WEIGHTS.pack(*weights) if version > 1 else b"",
            text,
            *arrays.values(),
        ]
    )
    return content + _CHECKSUM.pack(zlib.crc32(content))


def _unweighted(state: ModelState) -> tuple[float, ...]:
    """The values of `_OF_WEIGHTS` that format 1 implies."""
    return 1.0, 1.0, float(state.header.n_seen - state.header.fitted_at)


def decode(data: bytes) -> tuple[Hyperparameters, Names, ModelState]:
    """Raises ValueError for anything but a whole model of a known version."""
    data = bytes(memoryview(data))
    if len(data) < _START.size or not data.startswith(_MAGIC):
        raise ValueError("this is not a saved okmflow model")
    if (version := _START.unpack_from(data)[1]) > VERSION:
        raise ValueError(
            f"the model has format {version}, and this okmflow reads up to {VERSION}: upgrade it"
        )
    content, checksum = data[: -_CHECKSUM.size], data[-_CHECKSUM.size :]
    try:
        if _CHECKSUM.pack(zlib.crc32(content)) != checksum:
            raise ValueError("its checksum does not match")
        return _parse(content, max(version, 1))
    except (ValueError, IndexError, RecursionError, struct.error) as error:
        raise ValueError(f"the model is damaged ({error}): restore it from a copy") from None


def _parse(content: bytes, version: int) -> tuple[Hyperparameters, Names, ModelState]:
    *arguments, features, length = _PARAMETERS.unpack_from(content, _START.size)
    k, mode, max_centers, delta, scale, half_life, seed = arguments
    others = (MODES[mode], max_centers, delta, _SCALES[scale], half_life or None, seed)
    parameters = rechecked(Hyperparameters(abs(k), *others, is_auto=k < 0))
    start = _START.size + _PARAMETERS.size
    scalars = dict(zip(_INTEGERS + _FLOATS, _SCALARS.unpack_from(content, start), strict=True))
    _check_sizes(parameters, features, scalars, len(content))
    start += _SCALARS.size
    if version > 1:
        scalars.update(zip(_OF_WEIGHTS, _WEIGHTS.unpack_from(content, start), strict=True))
        start += _WEIGHTS.size
    names = json.loads(content[start : start + length])
    if not (names is None or (isinstance(names, list) and set(map(type, names)) <= {str})):
        raise ValueError("its feature names are not text")
    start += length

    state = ModelState.new(parameters, features, scalars["summary.count"])
    for name, value in scalars.items():
        owner, _, field = name.rpartition(".")
        setattr(getattr(state.header, owner) if owner else state.header, field, value)
    if version == 1:
        state.header.weight_since_fit = _unweighted(state)[-1]
    state.used("clusters.id")[:] = np.arange(state.header.clusters.count)
    for name in _ARRAYS[version]:
        array = state.used(name)
        array[...] = np.frombuffer(content, array.dtype, array.size, start).reshape(array.shape)
        start += array.nbytes
    if start != len(content):
        raise ValueError("its length is wrong")
    _check_values(state)
    if features and not state.header.is_tracked:
        _restore_constants(state, parameters)
    if features:
        calls.call("prepare", state)
    return parameters, None if names is None else tuple(names), state


def _restore_constants(state: ModelState, parameters: Hyperparameters) -> None:
    constant = state.used("movement") == _CONSTANT
    state.used("movement")[constant] = state.used("summary.metric")[constant] = 0
    if parameters.scale == GIVEN:
        return
    if not state.header.n_seen:
        state.used("summary.metric")[:] = 0
    elif not state.header.tracker.tau:
        _find_constants(state, parameters)


def _find_constants(state: ModelState, parameters: Hyperparameters) -> None:
    """Migrate a model without marks, which gave a constant the unit 1, or that of its rounding."""
    metric, of_clusters = state.used("summary.metric"), state.used("clusters.metric")
    constant = units.only_rounding(state)
    is_magnified = constant & (metric != 1) & (metric * units.rounding_range(state) >= 1)
    constant &= (metric == 1) | is_magnified  # any other unit dates from when it did vary
    units.make_constant(state, constant)
    if is_magnified.any():  # the clusters were fitted to noise
        solution = solving.solve(state, parameters, parameters.k)
        solving.set_clusters(state, solution.centers)
        of_clusters[:] = np.where(metric == 0, 0, 1 / solution.units)
    if state.header.is_pinned:
        constant &= of_clusters == 1
        of_clusters[constant] = 0
    else:
        of_clusters[:] = metric


def _check_sizes(
    parameters: Hyperparameters, features: int, scalars: dict[str, Any], length: int
) -> None:
    """The kernels trust these numbers to stay inside their arrays."""
    count, stride = scalars["summary.count"], scalars["history.stride"]
    of_k = (scalars[name] for name in ("clusters.count", "tracker.count", "tracker.count_at_tau"))
    if not (
        0 <= count <= parameters.max_centers
        and 0 <= 8 * features * (count + 1) <= length
        and (count > 0) == (scalars["n_seen"] > 0)
        and (count == 0 or (features > 0 and scalars["clusters.count"] > 0))
        and all(0 <= size <= parameters.k for size in of_k)
        and 0 <= scalars["history.count"] < layout.HISTORY
        and scalars["history.n_scale_changes"] >= 0
        and 0 <= scalars["n_seen"] < 2**62
        and stride > 0
        and all(scalars[name] >= 0 for name in _FLOATS)
    ):
        raise ValueError("its sizes do not fit together")


def _check_values(state: ModelState) -> None:
    """The kernels' loops end only for numbers that learning could have produced."""
    weights, metric = state.used("summary.weight"), state.used("summary.metric")
    places = ("summary.position", "summary.mean", "tracker.points", "tracker.points_at_tau")
    least_weight = 0.0 if state.header.is_paper else _LEAST_WEIGHT
    if not (
        inputs.usable(np.concatenate([state.used(name) for name in places]) / 2, False).all()
        and (np.diff(state.used("clusters.id"), prepend=-1) > 0).all()
        and ((weights >= least_weight) & (weights < _MOST_WEIGHT)).all()
        and all(0 < value < _MOST_WEIGHT for value in _weights_of(state.header)[:2])
        and state.header.weight_since_fit >= 0
        and (metric == 1 if state.header.is_tracked else (metric > 0) & (metric < 1e151)).all()
    ):
        raise ValueError("it holds impossible values")
