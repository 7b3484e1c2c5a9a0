"""The C structures that Python and the kernels share, and the shape of each array in them.

Python owns all memory and the kernels see only addresses, so a call costs no more than a C call
and runs without the GIL. Kernels check no bounds: the shapes here are all that they can rely on.
"""

import ctypes
from typing import Annotated, Any, Final, TypeAlias, TypeVar, get_origin

import numpy as np

Floats: TypeAlias = Annotated[Any, np.float64]
Singles: TypeAlias = Annotated[Any, np.float32]
Integers: TypeAlias = Annotated[Any, np.int64]

WIDTH_STEP: Final = 8  # rows are padded with zeros to a multiple, so that no loop has a remainder
LANES: Final = 16  # rows that are screened together, as a tile
POINTS_AT_ONCE: Final = 5  # that a tile is multiplied with; their sums fill AVX2's registers
PAIRED_AT_ONCE: Final = 10  # the same in 16-bit integers, for the registers of AVX-512
LEAST_PACKED: Final = 32  # narrower rows are not worth a screen in such integers
LEAST_PRUNED: Final = 64  # fewer centers are not worth pruning
MOST_BOUNDS: Final = 1 << 23  # for pruning, which keeps one for each cluster and center
CHUNK: Final = 256  # the most rows that are searched before any of them is learned
MOST_PAIRED: Final = 528  # points that look for merges one at a time: for k up to 64
HISTORY: Final = 128
KEPT_SCALE_CHANGES: Final = 64
LEAST_VARIANCE: Final = 1e-300
ROUNDING_ERROR: Final = 2.0**-44  # the most that is put down to float64: 256 times its epsilon
K_POINTS: Final = ("clusters", "trial")  # the fields whose `Points` have a capacity of k

_Struct = TypeVar("_Struct", bound=type[ctypes.Structure])


def round_up(number: int, step: int) -> int:
    return -(-number // step) * step


def dimensions(k: int, capacity: int, features: int) -> dict[str, int]:
    """The lengths that shapes refer to. An `int` field of one of these names is set to it."""
    bounded = round_up(min(capacity, MOST_BOUNDS // k), LANES) if capacity >= LEAST_PRUNED else 0
    width = round_up(features, WIDTH_STEP)
    return {
        "k": k,
        "k + 1": k + 1,
        "features": features,
        "width": width,
        "n_pairs": width // 2 if width >= LEAST_PACKED else 0,
        "capacity": capacity,
        "padded": round_up(capacity, LANES),
        "listed": capacity + PAIRED_AT_ONCE,
        "words": capacity // 64 + 1,
        "max_bounded": bounded,
        "bounds": round_up(k, WIDTH_STEP) * bounded,
        "products": min(capacity, MOST_PAIRED) ** 2,
    }


def _struct(cls: _Struct) -> _Struct:
    scalars: dict[Any, Any] = {int: ctypes.c_int64, bool: ctypes.c_bool, float: ctypes.c_double}
    cls._fields_ = [
        (name, ctypes.c_void_p if get_origin(kind) else scalars.get(kind, kind))
        for name, kind in cls.__annotations__.items()
    ]
    return cls


@_struct
class Screen(ctypes.Structure):
    """Points in float32, to rule most of them out cheaply. No result depends on its content."""

    is_valid: bool  # if not, every point is measured
    zoom: float
    origin: Annotated[Floats, "width"]
    factor: Annotated[Floats, "width"]  # the metric times the zoom
    table: Annotated[Singles, "padded", "width"]  # -2c
    bias: Annotated[Singles, "padded"]  # a little less than |c|²
    n_pairs: int  # 0 if there is no coarse screen
    pairs: Annotated[Singles, "padded", "n_pairs"]  # the table, in whole steps of 16 bits
    step: Annotated[Singles, "padded"]


@_struct
class Points(ctypes.Structure):
    """Weighted centers, in order of id and in the input's units."""

    count: int
    features: int
    width: int
    metric: Annotated[Floats, "width"]  # what each feature's difference is multiplied by
    position: Annotated[Floats, "capacity", "width"]  # what rows are measured against
    mean: Annotated[Floats, "capacity", "width"]
    error: Annotated[Floats, "capacity", "width"]  # the squared error of the rows held
    weight: Annotated[Floats, "capacity"]
    id: Annotated[Integers, "capacity"]
    time: Annotated[Integers, "capacity"]
    fingerprint: Annotated[Floats, "capacity"]  # of the last row taken, by which a repeat is known
    cover: Annotated[Integers, "capacity"]  # a guess at the point of Z that covers this one's rows
    screen: Screen


@_struct
class Pruning(ctypes.Structure):
    """How far the centers lie from the clusters. No result depends on its content."""

    max_bounded: int  # the most centers that can have bounds
    count: int  # of those that have bounds; later ones are always searched
    bounds: Annotated[Singles, "bounds"]  # by cluster and center, on the zoomed squared distance
    drift: Annotated[
        Singles, "max_bounded"
    ]  # by center, at least how far it has moved since, zoomed
    nearest: Annotated[Integers, "k"]  # by cluster, the center that was nearest
    to_nearest: Annotated[Floats, "k"]


@_struct
class Tracker(ctypes.Structure):
    """The k-center solution that tracks the scale, and how it stood at the last scale change, τ."""

    count: int
    radius: float  # half of the paper's w
    points: Annotated[Floats, "k + 1", "width"]  # the paper's Z
    tau: int  # under `scale: standard`, the last row at which a feature began to vary
    count_at_tau: int
    radius_at_tau: float
    points_at_tau: Annotated[Floats, "k", "width"]


@_struct
class TypicalLoss(ctypes.Structure):
    """A running median of the loss."""

    loss: float
    samples: int
    streak: int  # rows in a row above it, or minus those below


@_struct
class HistoryBuffer(ctypes.Structure):
    """A bounded account of the whole stream."""

    count: int
    stride: int
    rows: Annotated[Integers, HISTORY]
    losses: Annotated[Floats, HISTORY]
    sizes: Annotated[Integers, HISTORY]
    n_scale_changes: int
    scale_changes: Annotated[Integers, KEPT_SCALE_CHANGES]  # a ring


@_struct
class Model(ctypes.Structure):
    """All that is known of one stream."""

    k: int
    is_auto: bool  # then k is the most clusters, and Python fits them
    max_centers: int
    seed: int
    is_paper: bool
    is_standard: bool
    is_unit: bool
    is_tracked: bool  # whether the scale is, for want of units that follow it
    half_life: float  # 0 for none
    period: int  # rows between refreshes
    delta: float
    log_power: float
    quota_factor: float

    n_seen: int  # the paper's t
    mean_weight: float  # of a row
    least_weight: float
    total_loss: float
    next_id: int
    peak_centers: int
    facility_cost: float  # the paper's R
    selections: int  # the paper's F
    faded_at: int
    last_row: Annotated[Floats, "width"]  # but for rounding
    movement: Annotated[Floats, "width"]  # positive if a feature has varied since units were set

    is_pinned: bool
    fitted_at: int
    fitted_cost: float  # of the clusters over all rows, at the last fit
    fitted_weight: float
    loss_since_fit: float
    weight_since_fit: float

    is_stale: bool  # set by whatever outdates the search, other than by adding a center
    moved_at: int  # centers that took no row since are at their means; 0 if not known
    has_constants: bool  # whether the summary's metric is 0 for some feature

    summary: Points  # the paper's S
    clusters: Points
    pruning: Pruning
    tracker: Tracker
    typical: TypicalLoss
    history: HistoryBuffer


@_struct
class Tile(ctypes.Structure):
    """Rows that are screened together, one to a vector lane."""

    n_rows: int
    row_in_lane: Annotated[Integers, LANES]
    staged: Annotated[Singles, LANES, WIDTH_STEP]
    columns: Annotated[Singles, "width", LANES]
    pairs: Annotated[Singles, "n_pairs", LANES]
    norms: Annotated[Singles, LANES]
    needed: Annotated[Integers, "words"]  # a bit for each point
    n_listed: int
    listed: Annotated[Integers, "listed"]  # the points to search, in order
    bounds: Annotated[Singles, "listed", LANES]
    lowest: Annotated[Singles, LANES]
    candidates: Annotated[Integers, "listed"]
    order: Annotated[Integers, CHUNK]  # a chunk's rows, sorted by cluster
    counts: Annotated[Integers, "k + 1"]
    # For a search for merges:
    weight: Annotated[Floats, LANES]
    own: Annotated[Integers, LANES]  # the point that a row may not merge with
    partner: Annotated[Integers, LANES]
    cost: Annotated[Floats, LANES]
    best: Annotated[Singles, LANES]  # where the lowest bound is
    next_lowest: Annotated[Singles, LANES]


@_struct
class SearchResults(ctypes.Structure):
    """For each row of a chunk, the nearest cluster and center, and the squared distances."""

    cluster: Annotated[Integers, CHUNK]
    to_cluster: Annotated[Floats, CHUNK]
    center: Annotated[Integers, CHUNK]
    to_center: Annotated[Floats, CHUNK]
    searched: int  # how many centers there were


@_struct
class Fit(ctypes.Structure):
    """Each point's nearest cluster, and its squared distance from it."""

    cost: float
    label: Annotated[Integers, "capacity"]
    gap: Annotated[Floats, "capacity"]


@_struct
class Splits(ctypes.Structure):
    """How each cluster would be split into a part and the rest."""

    start: Annotated[Integers, "k"]  # the point around which the part forms
    gain: Annotated[Floats, "k"]
    leaves: Annotated[Integers, "capacity"]  # by point, whether it is in the part
    part_to: Annotated[Integers, "k"]  # the cluster that the part joins
    rest_to: Annotated[Integers, "k"]


@_struct
class Work(ctypes.Structure):
    """A call's arguments, and the scratch memory of the thread that makes it."""

    model: int
    models: Integers  # addresses; model i has the rows from bounds[i] to bounds[i + 1]
    bounds: Integers
    model_bytes: int  # of the largest
    target: int  # how many rows, models, centers or tries

    input: Floats
    is_single: bool
    n_rows: int
    row_stride: int
    feature_stride: int
    is_weighted: bool
    weights: Floats
    output: Floats  # the five columns of an `Assignment`, one after another

    rows: Annotated[Floats, CHUNK, "width"]
    vector: Annotated[Floats, "width"]
    tile: Tile
    found: SearchResults
    neighbor: Annotated[Integers, "capacity"]  # the point that each is cheapest to merge with
    merge_cost: Annotated[Floats, "capacity"]
    weight_unit: float
    inverse_weight: Annotated[Singles, "capacity"]  # in that unit, to suit float32
    fit: Fit
    trial_fit: Fit
    trial: Points
    splits: Splits
    columns: Annotated[Singles, "capacity", "width"]
    products: Annotated[Singles, "products"]


@_struct
class Scoring(ctypes.Structure):
    """A call to score anomalies: the fields of a `Reference`, the rows, and room for results."""

    count: int  # of centers
    n_heavy: int  # so many of the first hold enough weight for the wider neighborhood
    features: int
    origin: Floats
    metric: Floats
    limit: Floats
    centers: Singles
    variances: Singles
    shares: Singles
    floor: float
    neighborhoods: Floats  # two shares of the weight
    says: Floats  # their exponents in the score

    rows: Floats
    n_rows: int
    padded_rows: int
    row_stride: int
    feature_stride: int
    is_held_out: bool
    own: Floats  # each row's share of the weight, if it is held out
    explains: bool

    means: Singles  # by neighborhood and padded row
    compared: Singles  # by tile, feature, field of a `Comparison` and lane, if it explains

    columns: Singles  # by feature and lane
    distances: Singles  # by center and lane
    pulls: Singles  # likewise
    reaches: Singles  # by lane, as are the next two
    own_shares: Singles
    own_distances: Singles


@_struct
class Ranking(ctypes.Structure):
    """A call to find, for each value, how many of the rising `marks` lie below it."""

    marks: Floats
    n_marks: int
    values: Floats
    n_values: int
    ranks: Integers  # zeros at first
