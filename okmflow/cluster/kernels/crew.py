"""Lets a second thread take part in the two costly searches.

A job is cut into pieces that either thread may claim, so the first never waits for a helper that
is slow to come. Every piece has one right answer, so results do not depend on who finds it.
"""

from okmflow.cluster.layout import LEAST_SHARED, TILE, Floats, Integers, Points, Probe, Work

from .compiler import kernel
from .partners import choose_partners
from .pointers import address_of, atomic_add, atomic_get, atomic_set, call_at, offset, points_at
from .screen import search
from .simd import LANES, singles, store

_PIECE = 2 * TILE


@kernel
def do_piece(work: Work, start: int, end: int, probe: Probe) -> None:
    job = work.job
    points = points_at(job.points)
    if job.is_pairing:
        choose_partners(points, start, end, probe, work)
    else:
        rows, nearest = offset(job.rows, start * points.width), offset(job.nearest, start)
        search(points, rows, end - start, probe, nearest, offset(job.squared, start))


@kernel
def take_piece(work: Work, probe: Probe) -> bool:
    """`tickets` counts down to 0 as pieces are claimed, and `unfinished` as they are done."""
    job = work.job
    ticket = atomic_add(job.tickets, -1)
    if ticket <= 0:
        return False
    start = (ticket - 1) * _PIECE
    do_piece(work, start, start + _PIECE if start + _PIECE < job.count else job.count, probe)
    atomic_add(job.unfinished, -1)
    return True


@kernel
def run_job(points: Points, count: int, work: Work) -> None:
    job = work.job
    job.points, job.count = address_of(points), count
    if not (job.has_helper and points.count * points.features > LEAST_SHARED):
        do_piece(work, 0, count, work.probe)
        return
    pieces = (count + _PIECE - 1) // _PIECE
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
def find_nearest(
    points: Points, rows: Floats, count: int, nearest: Integers, squared: Floats, work: Work
) -> None:
    job = work.job
    job.is_pairing, job.rows, job.nearest, job.squared = False, rows, nearest, squared
    run_job(points, count, work)


@kernel
def pair_up(points: Points, work: Work) -> None:
    """Find every point's cheapest merge. Each must have weight, and be on the screen."""
    store(work.lightness, (points.count - 1) & -LANES, singles(1.0))
    for index in range(points.count):
        work.lightness[index] = 1 / points.weight[index]
    work.job.is_pairing = True
    run_job(points, points.count, work)
