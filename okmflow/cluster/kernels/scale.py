"""Steps 2 and 3 of the algorithm: track the scale of the data, and act when it jumps."""

import math

import numpy as np

from okmflow.cluster.layout import KEPT_SCALE_CHANGES, Floats, Model, Work

from .compiler import kernel
from .pointers import offset
from .points import REMOVED, append, close_gaps, closest, copy, distance, hand_over, join, position


@kernel
def gap_to(model: Model, index: int, row: Floats) -> float:
    """The distance from a point of the tracker."""
    point = offset(model.tracker.points, index * model.summary.width)
    return math.sqrt(distance(model.summary, row, point))


@kernel
def thin_out(model: Model) -> None:
    """Double the radius until at most k points are farther apart than it."""
    tracker, width = model.tracker, model.summary.width
    while tracker.count > model.k:
        tracker.radius *= 2
        if tracker.radius == 0:
            tracker.radius = np.inf
            for index in range(tracker.count):
                for earlier in range(index):
                    gap = gap_to(model, earlier, offset(tracker.points, index * width))
                    tracker.radius = gap if gap < tracker.radius else tracker.radius
        kept = 1
        for index in range(1, tracker.count):
            point = offset(tracker.points, index * width)
            if gap_to(model, closest(model.summary, tracker.points, kept, point), point) > (
                tracker.radius
            ):
                copy(point, offset(tracker.points, kept * width), width)
                kept += 1
        tracker.count = kept


@kernel
def track(model: Model, row: Floats, center: int) -> bool:
    """Cover a row whose nearest center is given. Returns whether the scale has changed."""
    tracker, summary = model.tracker, model.summary
    if tracker.count:
        guess = summary.cover[center]
        if guess < tracker.count and gap_to(model, guess, row) <= 2 * tracker.radius:
            return False
        summary.cover[center] = closest(summary, tracker.points, tracker.count, row)
        if gap_to(model, summary.cover[center], row) <= 2 * tracker.radius:
            return False
    copy(row, offset(tracker.points, tracker.count * summary.width), summary.width)
    tracker.count += 1
    thin_out(model)
    # The radius stands still on every other path, while the threshold only grows.
    return tracker.radius > 16 * math.sqrt(model.n_seen) * tracker.radius_at_tau


@kernel
def replace_old_centers(model: Model, work: Work) -> None:
    """The paper's rule: Z as it was at τ stands in for the centers of that time."""
    tracker, summary, stays = model.tracker, model.summary, work.partner
    for index in range(summary.count):
        stays[index] = summary.time[index] > tracker.tau
    for z in range(tracker.count_at_tau):
        point = offset(tracker.points_at_tau, z * summary.width)
        index = closest(summary, summary.position, summary.count, point)
        if distance(summary, point, position(summary, index)) > 0:
            index = append(summary, point, model.next_id, tracker.tau)
            model.next_id += 1
        stays[index] = 1
    for giver in range(summary.count):
        if not stays[giver]:
            taker, shortest = 0, np.inf
            for index in range(summary.count):
                if stays[index]:
                    squared = distance(summary, position(summary, giver), position(summary, index))
                    if squared < shortest:
                        taker, shortest = index, squared
            hand_over(summary, giver, taker)


@kernel
def join_old_centers(model: Model, work: Work) -> None:
    """The compact rule: old centers that share a nearest point of Z become one."""
    tracker, summary, heir = model.tracker, model.summary, work.partner
    for z in range(tracker.count_at_tau):
        heir[z] = -1
    for index in range(summary.count):
        if summary.time[index] <= tracker.tau and summary.weight[index] != REMOVED:
            row = position(summary, index)
            z = closest(summary, tracker.points_at_tau, tracker.count_at_tau, row)
            heir[z] = index if heir[z] < 0 else join(summary, heir[z], index)


@kernel
def change_scale(model: Model, work: Work) -> None:
    """This leaves the summary's screen out of date."""
    tracker, journal = model.tracker, model.journal
    if tracker.count_at_tau:
        if model.is_paper:
            replace_old_centers(model, work)
        else:
            join_old_centers(model, work)
        close_gaps(model.summary)
    model.price, model.selections = (2 * tracker.radius) ** 2 / (128 * model.k), 0
    tracker.tau = model.n_seen
    tracker.count_at_tau, tracker.radius_at_tau = tracker.count, tracker.radius
    copy(tracker.points, tracker.points_at_tau, tracker.count * model.summary.width)
    journal.scale_changes[journal.n_scale_changes & (KEPT_SCALE_CHANGES - 1)] = model.n_seen
    journal.n_scale_changes += 1
