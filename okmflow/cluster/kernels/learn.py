"""Learning one row. `paper_step` is the loop of Algorithm 1, and `compact_step` is its variant.

This knows a row's nearest center, but not how it was found.
"""

import math

from ..native.compiler import kernel
from ..native.layout import HISTORY, Floats, Model, Work
from .compact.rules import make_room, merge_old_centers, refresh_summary
from .compact.units import are_units_settling, note_variation, set_units
from .compact.weights import note_weight
from .deletion import delete_old_centers
from .live_clusters import is_refit_due, refit, show_to_clusters
from .novelty import is_repeat, observe
from .points import absorb, closest, distance, position
from .scale_tracking import is_scale_change, mark_scale_change, update_k_centers
from .selection import add_center, is_selected, restart_selection


@kernel
def paper_step(model: Model, row: Floats, center: int, loss: float, work: Work) -> int:
    """The row is at the squared distance `loss` from `center`. Returns the center that takes it."""
    summary = model.summary

    if update_k_centers(model, row, center) and is_scale_change(model):
        delete_old_centers(model, work)
        restart_selection(model, 2 * model.tracker.radius)
        mark_scale_change(model)
        center = closest(summary, summary.position, summary.count, row)
        loss = distance(summary, row, position(summary, center))

    if loss == 0 and summary.count > 0:  # it has no chance, so spare the logarithm
        return center
    log = math.log(2 * model.n_seen / model.delta)
    boost = math.pow(log, model.log_power)
    if summary.count == 0 or is_selected(model, loss * boost):
        return add_center(model, row, model.quota_factor * model.k * boost * log)
    return center


@kernel
def compact_step(
    model: Model, row: Floats, weight: float, center: int, loss: float, work: Work
) -> int:
    """The same steps. A comment marks each difference."""
    summary = model.summary

    if model.is_tracked and update_k_centers(model, row, center) and is_scale_change(model):
        merge_old_centers(model, work)  # in place of deleting them
        restart_selection(model, 2 * model.tracker.radius)
        mark_scale_change(model)
        center = closest(summary, summary.position, summary.count, row)
        loss = distance(summary, row, position(summary, center))

    is_needed = summary.count < model.k and loss > 0  # there must be centers for k clusters
    if summary.count == 0 or is_needed or is_selected(model, weight * loss):  # with no boost
        summary.cover[summary.count] = summary.cover[center]
        return add_center(model, row, float(model.max_centers))  # and a fixed quota
    summary.time[center] = model.n_seen  # a center is as old as its latest row
    return center


@kernel
def is_refresh_due(model: Model) -> bool:
    """At every `period` rows, at powers of two, and at a scale change."""
    t = model.n_seen
    return t & (model.period - 1) == 0 or t & (t - 1) == 0 or t == model.tracker.tau


@kernel
def record_history(model: Model) -> None:
    """Sample the run. When the buffer is full, every other sample goes."""
    history = model.history
    history.rows[history.count] = model.n_seen
    history.losses[history.count] = model.total_loss
    history.sizes[history.count] = model.summary.count
    history.count += 1
    if history.count == HISTORY:
        history.count, history.stride = HISTORY // 2, 2 * history.stride
        for index in range(history.count):
            history.rows[index] = history.rows[2 * index + 1]
            history.losses[index] = history.losses[2 * index + 1]
            history.sizes[index] = history.sizes[2 * index + 1]


@kernel
def learn_row(
    model: Model,
    row: Floats,
    weight: float,
    center: int,
    loss: float,
    cluster_loss: float,
    work: Work,
) -> None:
    """Pay the loss, take one mode's step, and do the bookkeeping that the paper has no need of."""
    summary = model.summary
    model.n_seen += 1
    model.total_loss += weight * loss
    is_heavy = note_weight(model, weight)
    if model.is_standard:
        note_variation(model, row)
    show_to_clusters(model, row, weight, cluster_loss)

    if model.is_paper:
        center = paper_step(model, row, center, loss, work)
    else:
        center = compact_step(model, row, weight, center, loss, work)

    absorb(summary, center, row, weight)
    if not is_repeat(summary, center, row) and loss > 0:
        observe(model.typical, loss)
    if model.is_standard and are_units_settling(model):
        set_units(model, work)
    if summary.count > model.max_centers and not model.is_paper:
        make_room(model, work)
    if summary.count > model.peak_centers:
        model.peak_centers = summary.count
    if model.n_seen & (model.history.stride - 1) == 0:
        record_history(model)
    if is_heavy or is_refresh_due(model):
        if not model.is_paper:
            refresh_summary(model, is_heavy, work)
        if not (model.is_pinned or model.is_auto) and (is_heavy or is_refit_due(model)):
            refit(model, work)
