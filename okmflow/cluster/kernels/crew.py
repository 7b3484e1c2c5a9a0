"""Lets a scout, on a second thread, search the chunks that lie ahead of the learner.

Either thread claims the next chunk by taking a ticket, and leaves its findings in a ring of its
own, marked with that ticket. The learner never waits: if a chunk is late, it searches a later one,
or that one again. A chunk has one right answer, so no result depends on who found it.

Nothing is locked either. A new center lands beyond those that the scout knows of, and the learner
corrects for it. Any other change starts a new round of tickets, and what the scout made of a
half-changed model is never read. Its counts come from its own copy, so it stays within the arrays.
"""

from okmflow.cluster.layout import CHUNK, RING, SLOT, Crew, Findings, Floats, Model, Work

from .compiler import kernel
from .pointers import (
    as_integers,
    atomic_add,
    atomic_get,
    atomic_set,
    call_at,
    copy_struct,
    crew_at,
    offset,
)
from .points import smaller
from .rows import gather, measure

_ROUND = 1 << 32  # a ticket is its round times this, plus its chunk's number; rounds count from 1
_AHEAD = RING - 1  # one more may be claimed, when both threads reach for the last ticket
_EAGER_POLLS = 1000  # after which the learner must be in a long merge or refit
_NAP = 100  # microseconds


@kernel
def open_slot(found: Findings, ring: Floats, ticket: int) -> None:
    slot = offset(ring, (ticket & (RING - 1)) * SLOT)
    found.cluster, found.to_cluster = as_integers(slot), offset(slot, CHUNK)
    found.center, found.to_center = as_integers(offset(slot, 2 * CHUNK)), offset(slot, 3 * CHUNK)
    found.searched = as_integers(offset(slot, 4 * CHUNK))
    found.ticket = offset(found.searched, 1)


@kernel
def full_length(model: Model, work: Work) -> int:
    """Of a chunk. Chunks start where the rows seen are a multiple of it."""
    length: int = crew_at(work.crew).length if work.crew else model.chunk
    return length


@kernel
def first_row(crew: Crew, ticket: int) -> int:
    return (ticket & (_ROUND - 1)) * crew.length - crew.skew


@kernel
def claim(crew: Crew) -> int:
    """A ticket, or 0 if the learner is too far behind or the rows are at an end."""
    upcoming = atomic_get(crew.tickets)
    if upcoming < _ROUND or first_row(crew, upcoming) >= atomic_get(crew.horizon):
        return 0
    ticket: int = atomic_add(crew.tickets, 1)
    return ticket if first_row(crew, ticket) < crew.end else 0


@kernel
def search_chunk(model: Model, ticket: int, ring: Floats, work: Work) -> None:
    crew = crew_at(work.crew)
    first = first_row(crew, ticket)
    open_slot(work.found, ring, ticket)
    measure(model, first, smaller(crew.length, crew.end - first), work.found, work)
    atomic_set(work.found.ticket, ticket)


@kernel
def scout_ahead(model: Model, work: Work) -> None:
    """Returns when every chunk is claimed, or the learner has left."""
    crew, glimpse, idle = crew_at(work.crew), work.glimpse, 0
    while first_row(crew, atomic_get(crew.tickets)) < crew.end and not atomic_get(crew.is_over):
        ticket = claim(crew)
        if ticket:
            centers, idle = atomic_get(crew.centers), 0
            copy_struct(model, glimpse)
            glimpse.summary.count = centers
            glimpse.atlas.centers = smaller(glimpse.atlas.centers, centers)
            search_chunk(glimpse, ticket, crew.scout_ring, work)
        else:
            idle += 1
            call_at(crew.sched_yield if idle < _EAGER_POLLS else crew.usleep, _NAP)


@kernel
def is_ready(crew: Crew, ticket: int, work: Work) -> bool:
    """If so, `work.found` is the chunk's."""
    open_slot(work.found, crew.learner_ring, ticket)
    if work.found.ticket[0] == ticket:
        return True
    open_slot(work.found, crew.scout_ring, ticket)
    return bool(atomic_get(work.found.ticket) == ticket)


@kernel
def collect(model: Model, start: int, count: int, is_unchanged: bool, work: Work) -> bool:
    """`fetch` by ticket. False if the learner had better search these rows itself."""
    crew = crew_at(work.crew)
    chunk = (start + crew.skew) // crew.length
    atomic_set(crew.centers, model.summary.count)
    ticket, claimed = (atomic_get(crew.tickets) & -_ROUND) + chunk, 0
    is_new_round = not is_unchanged or first_row(crew, ticket) != start
    if is_new_round:
        atomic_set(crew.tickets, ticket + _ROUND + 1)
    atomic_set(crew.horizon, smaller(first_row(crew, ticket + _AHEAD), crew.end))
    if is_new_round:
        return False
    while not is_ready(crew, ticket, work):
        claimed = claim(crew)
        if not claimed:
            return False
        search_chunk(model, claimed, crew.learner_ring, work)
    if claimed != ticket:
        gather(model, start, count, work)
    return True


@kernel
def fetch(model: Model, start: int, count: int, is_unchanged: bool, work: Work) -> None:
    """Put rows in `work.rows` and their findings in `work.found`.

    `is_unchanged` says that they follow the last rows fetched, and centers were only added since.
    """
    if not (work.crew and collect(model, start, count, is_unchanged, work)):
        open_slot(work.found, work.slot, 0)
        measure(model, start, count, work.found, work)
