"""Lets a second thread take part in the costly searches.

A job is cut into pieces that either thread may claim, so the first never waits for a helper that
is slow to come. Every piece has one right answer, so results do not depend on who finds it.
"""

from okmflow.cluster.layout import (
    LANES,
    LEAST_SHARED,
    TILE,
    Floats,
    Integers,
    Model,
    Points,
    Probe,
    Work,
)

from .compiler import kernel
from .partners import choose_partners
from .pointers import (
    atomic_add,
    atomic_get,
    atomic_set,
    call_at,
    model_address,
    model_at,
    offset,
    points_address,
    points_at,
)
from .points import smaller
from .rows import measure_rows
from .screen import search
from .simd import singles, store

_MEASURING, _SEARCHING, _PAIRING = range(3)
_PIECES = 2  # more would share better, but sort fewer rows together


@kernel
def do_piece(work: Work, start: int, end: int, probe: Probe) -> None:
    job = work.job
    if job.kind == _MEASURING:
        model = model_at(job.subject)
        rows = offset(work.rows, start * model.summary.width)
        measure_rows(model, job.start + start, end - start, rows, probe, work)
    elif job.kind == _PAIRING:
        choose_partners(points_at(job.subject), start, end, probe, work)
    else:
        points = points_at(job.subject)
        rows, nearest = offset(job.rows, start * points.width), offset(job.nearest, start)
        search(points, rows, end - start, probe, nearest, offset(job.squared, start))


@kernel
def take_piece(work: Work, probe: Probe) -> bool:
    """`tickets` counts down to 0 as pieces are claimed, and `unfinished` as they are done."""
    job = work.job
    ticket = atomic_add(job.tickets, -1)
    if ticket <= 0:
        return False
    start = (ticket - 1) * job.piece
    do_piece(work, start, smaller(start + job.piece, job.count), probe)
    atomic_add(job.unfinished, -1)
    return True


@kernel
def run_job(points: Points, count: int, work: Work) -> None:
    job = work.job
    if not (job.has_helper and points.count * points.features > LEAST_SHARED):
        do_piece(work, 0, count, work.probe)
        return
    job.count, job.piece = count, (count // _PIECES + TILE - 1) & -TILE or TILE
    pieces = (count + job.piece - 1) // job.piece
    atomic_set(job.unfinished, pieces)
    atomic_set(job.tickets, pieces)
    while take_piece(work, work.probe):
        pass
    while atomic_get(job.unfinished):
        call_at(job.give_way)


@kernel
def help_out(work: Work) -> None:
    """The second thread's whole life."""
    job = work.job
    while not atomic_get(job.is_over):
        if not (atomic_get(job.tickets) > 0 and take_piece(work, work.second_probe)):
            call_at(job.give_way)


@kernel
def measure(model: Model, start: int, count: int, work: Work) -> None:
    """`measure_rows`, into `work.rows`."""
    work.job.kind, work.job.subject, work.job.start = _MEASURING, model_address(model), start
    run_job(model.summary, count, work)


@kernel
def find_nearest(
    points: Points, rows: Floats, count: int, nearest: Integers, squared: Floats, work: Work
) -> None:
    job = work.job
    job.kind, job.subject = _SEARCHING, points_address(points)
    job.rows, job.nearest, job.squared = rows, nearest, squared
    run_job(points, count, work)


@kernel
def pair_up(points: Points, work: Work) -> None:
    """Find every point's cheapest merge. Each must have weight, and be on the screen."""
    store(work.lightness, (points.count - 1) & -LANES, singles(1.0))
    for index in range(points.count):
        work.lightness[index] = 1 / points.weight[index]
    work.job.kind, work.job.subject = _PAIRING, points_address(points)
    run_job(points, points.count, work)
