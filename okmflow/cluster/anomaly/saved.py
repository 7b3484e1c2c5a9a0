"""A model with its detector as bytes (docs/reference/saved-models.md)."""

import json
import math
import struct
import zlib
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .blend import Blend, GeometricBlend
from .calibration import Calibration
from .detector import Detector
from .reference import Reference
from .schedule import Schedule

if TYPE_CHECKING:
    from ..model import OnlineCluster

ModelT = TypeVar("ModelT", bound="OnlineCluster")

VERSION = 2
MAGIC = b"okmflow model with anomalies\n"

# The version; the lengths of the JSON, of the model, and of the sample's rows. The arrays follow.
_START = struct.Struct(f"<{len(MAGIC)}sHqqq")
_CHECKSUM = struct.Struct("<I")


def encode(model: "OnlineCluster", detector: Detector[Any]) -> bytes:
    rows, numbers, weights = detector.sample if detector.pieces else (None, [], [])
    fields = [numbers, weights, *(detector.reference or ()), *(detector.calibration or ())]
    arrays = [np.asarray(field, "<f8") for field in fields]
    shapes = [array.shape for array in arrays]
    text = json.dumps({"schedule": asdict(detector.schedule), "shapes": shapes}).encode()
    parts = text, model._encoded_alone(), detector._packed(model, rows)
    start = _START.pack(MAGIC, VERSION, *map(len, parts))
    content = b"".join([start, *parts, *(array.tobytes() for array in arrays)])
    return content + _CHECKSUM.pack(zlib.crc32(content))


def decode(data: bytes, decode_model: Callable[[bytes], ModelT]) -> ModelT:
    """Raises ValueError for anything but a whole model of a known version."""
    content, checksum = data[: -_CHECKSUM.size], data[-_CHECKSUM.size :]
    if len(content) < _START.size or _CHECKSUM.pack(zlib.crc32(content)) != checksum:
        raise _damaged("its checksum does not match")
    _, version, *lengths = _START.unpack_from(content)
    if version > VERSION:
        raise ValueError(
            f"the model's anomaly scores have format {version}, and this okmflow reads up to "
            f"{VERSION}: upgrade it"
        )
    parts, start = [], _START.size
    for length in lengths:
        parts.append(content[start : (start := start + length)])
    model = decode_model(parts[1])
    try:
        described = json.loads(parts[0])
        # Format 1 has no array for the blend, where a `GeometricBlend` now has an empty one.
        if version == 1 and len(described["shapes"]) > 2:
            described["shapes"].insert(2 + Reference._fields.index("blend"), [0])
        model._detector = _detector(model, parts[2], content[start:], **described)
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise _damaged(error) from None
    return model


def _damaged(why: object) -> ValueError:
    return ValueError(f"the model is damaged ({why}): restore it from a copy")


def _detector(
    model: "OnlineCluster", rows: bytes, values: bytes, schedule: Any, shapes: list[list[int]]
) -> Detector[Any]:
    flat = np.split(
        np.frombuffer(values, "<f8").copy(), np.cumsum(list(map(math.prod, shapes)))[:-1]
    )
    arrays: list[Any] = [
        array.reshape(shape) if shape else array.item()
        for array, shape in zip(flat, shapes, strict=True)
    ]
    numbers, weights, *fields = arrays
    detector, of_reference = type(model)._new_detector(), len(Reference._fields)
    detector.schedule = Schedule(**schedule)
    if fields:
        typical = list(map(float, fields[of_reference - 1]))
        fields[of_reference - 1] = Blend(*typical) if typical else GeometricBlend()
        detector.reference = _checked(Reference(*fields[:of_reference]))
    if fields[of_reference:]:
        detector.calibration = Calibration(*fields[of_reference:])
    sample = detector._unpacked(model, rows, len(weights))
    if len(weights):
        detector.pieces = [(sample, numbers.astype(np.int64).reshape(weights.shape), weights)]
    return detector


def _checked(reference: Reference) -> Reference:
    """The kernel trusts these shapes."""
    count, features = reference.centers.shape
    shapes = [(features,)] * 3 + [
        (2, features),
        (features,),
        *[(count, features)] * 2,
        (count,),
        (),
        (),
    ]
    if not count or count % 4 or [np.shape(np.asarray(each)) for each in reference[:-1]] != shapes:
        raise ValueError("its sizes do not fit together")
    return reference
