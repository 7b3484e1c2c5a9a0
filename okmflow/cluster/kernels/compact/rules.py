"""Rules that keep the summary small and near its rows. See docs/explanation/algorithm.md."""

import math

from ...native.compiler import kernel, offset
from ...native.layout import WIDTH_STEP, Model, Work
from ...native.simd import doubles, load, store
from ..points import REMOVED, close_gaps, closest, distance, join, position, total_weight
from ..search.index import move_to_means
from ..search.nearest import search_heavy
from ..search.screen import build_screen, update_screen
from ..selection import restart_selection
from ..ward import merge_down
from .units import UNITS_PERIOD, set_units

_IDLE_HALF_LIVES = 12  # after which a center is dropped: however far it lies, it must not hold on
_MOST_IDLE_SHARE = 2.0**-10  # of all weight, which rows of equal weight are below by then
_MOST_LAG = 0.005
_SHORT_HALF_LIFE = 2  # rows for each place: centers then come and go too fast for Ward's method
_LIGHT_SHARE = 0.75  # of the mean weight of a center
_MOST_LIGHT_COST = 4  # times R: a light center that lies far out is worth its place
_MANY_PLACES = 1024  # a round of merges measures all pairs, so more places get fewer rounds


@kernel
def merge_old_centers(model: Model, work: Work) -> None:
    """At a scale change, old centers that share a nearest point of Z become one."""
    tracker, summary, survivor = model.tracker, model.summary, work.neighbor
    for z in range(model.k):
        survivor[z] = -1
    for index in range(summary.count):
        if summary.time[index] <= tracker.tau and summary.weight[index] != REMOVED:
            row = position(summary, index)
            z = closest(summary, tracker.points_at_tau, tracker.count_at_tau, row)
            survivor[z] = index if survivor[z] < 0 else join(summary, survivor[z], index)
    close_gaps(summary)
    model.is_stale = True


@kernel
def merge_light_centers(model: Model, work: Work) -> None:
    """Free up to half the places, as light centers join their nearest heavy ones, oldest first."""
    summary, left = model.summary, model.summary.count
    light = _LIGHT_SHARE * total_weight(summary) / summary.count
    build_screen(summary)
    search_heavy(summary, light, work.tile, work.neighbor, work.merge_cost)
    for index in range(summary.count):
        heavy, cost = work.neighbor[index], summary.weight[index] * work.merge_cost[index]
        is_cheap = heavy != index and cost < _MOST_LIGHT_COST * model.facility_cost
        if is_cheap and 2 * left > summary.count:
            join(summary, heavy, index)
            left -= 1
    close_gaps(summary)


@kernel
def make_room(model: Model, work: Work) -> None:
    """Merge until an eighth of the places is free, or a third of many."""
    places = model.max_centers
    move_to_means(model)
    if 0 < model.half_life < _SHORT_HALF_LIFE * places:
        merge_light_centers(model, work)
        model.is_stale = True
    if model.is_stale or not model.summary.screen.is_valid:
        build_screen(model.summary)
    else:
        update_screen(model.summary, model.summary.count - 1)  # the center that is one too many
    free = (places + 7) // 8 if places <= _MANY_PLACES else places // 3
    cost = merge_down(model.summary, places - free, work)
    model.is_stale = True
    # A center that costs much less than this to merge would not outlast the next round.
    if cost / 2 > model.facility_cost:
        model.facility_cost = cost / 2


@kernel
def fade(model: Model) -> None:
    summary = model.summary
    factor = math.exp((model.faded_at - model.n_seen) / model.half_life * math.log(2.0))
    model.faded_at = model.n_seen
    light = math.inf if model.mean_weight == 1 else _MOST_IDLE_SHARE * total_weight(summary)
    for index in range(summary.count):
        is_light = summary.weight[index] < light
        summary.weight[index] *= factor
        if is_light and model.n_seen - summary.time[index] > _IDLE_HALF_LIVES * model.half_life:
            summary.weight[index], model.is_stale = REMOVED, True
    for j in range(0, summary.count * summary.width, WIDTH_STEP):
        store(summary.error, j, load(summary.error, j) * doubles(factor))
    close_gaps(summary)
    # Below the typical loss, nearly every row would be selected.
    if model.facility_cost * factor > model.typical.loss * model.mean_weight:
        model.facility_cost *= factor


@kernel
def is_lagging(model: Model) -> bool:
    """Whether the centers in use are so far from their means that rows pay noticeably more."""
    summary, lag, in_use = model.summary, 0.0, 0
    for index in range(summary.count):
        if summary.time[index] > model.n_seen - model.period:
            mean = offset(summary.mean, index * summary.width)
            lag, in_use = lag + distance(summary, position(summary, index), mean), in_use + 1
    return lag > _MOST_LAG * in_use * model.typical.loss


@kernel
def refresh_summary(model: Model, is_heavy: bool, work: Work) -> None:
    """Fade, renew the units, move the centers to their means, and cap R."""
    t, summary = model.n_seen, model.summary
    is_thorough = is_heavy or t & (t - 1) == 0
    if model.half_life:
        fade(model)
    if model.is_standard and (t & (UNITS_PERIOD - 1) == 0 or is_thorough):
        set_units(model, work)
        if t == UNITS_PERIOD:
            restart_selection(model, 1.0)
    if is_lagging(model) or is_thorough:
        move_to_means(model)
    # A few wild rows, or a wide regime that has ended, must not stop selection for good.
    ceiling = model.typical.loss * (
        model.mean_weight + 8 * total_weight(summary) / model.max_centers
    )
    if 0 < ceiling < model.facility_cost:
        model.facility_cost = ceiling
