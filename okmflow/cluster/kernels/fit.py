"""Weighted k-means on the summary: Lloyd's steps, and swaps that get past their dead ends."""

from okmflow.cluster.layout import WIDTH_STEP, Fit, Points, Work

from .compiler import kernel
from .points import copy, distance, draw, position
from .screen import rebuild, search
from .simd import doubles, load, offset, store
from .ward import cheapest, pair_up


@kernel
def recenter(summary: Points, clusters: Points, fit: Fit) -> None:
    """Move each cluster to the mean of its points. An empty one stays."""
    width = summary.width
    for cluster in range(clusters.count):
        clusters.weight[cluster] = 0.0
    for index in range(summary.count):
        cluster, weight = fit.label[index], summary.weight[index]
        if weight > 0:
            center, mean = position(clusters, cluster), offset(summary.mean, index * width)
            if clusters.weight[cluster] == 0:
                copy(mean, center, width)
            clusters.weight[cluster] += weight
            share = doubles(weight / clusters.weight[cluster])
            for j in range(0, width, WIDTH_STEP):
                store(center, j, load(center, j) + (load(mean, j) - load(center, j)) * share)


@kernel
def lloyd(
    summary: Points, clusters: Points, fit: Fit, steps: int, slack: float, work: Work
) -> None:
    """Take at most `steps` steps, and stop after one that gains no more than the share `slack`."""
    for step in range(steps + 1):
        if step:
            recenter(summary, clusters, fit)
        rebuild(clusters, work.probe)
        search(clusters, summary.mean, summary.count, work.probe, fit.label, fit.gap)
        before, fit.cost = fit.cost, 0.0
        for index in range(summary.count):
            fit.cost += summary.weight[index] * fit.gap[index]
        if step and fit.cost >= before * (1 - slack):
            break


@kernel
def draw_costly_point(summary: Points, fit: Fit, chance: float) -> int:
    remaining = chance * fit.cost
    for index in range(summary.count):
        remaining -= summary.weight[index] * fit.gap[index]
        if remaining < 0:
            return index
    return summary.count - 1


@kernel
def gain_of_adding(summary: Points, fit: Fit, candidate: int) -> float:
    gain, place = 0.0, offset(summary.mean, candidate * summary.width)
    for index in range(summary.count):
        mean = offset(summary.mean, index * summary.width)
        saved = fit.gap[index] - distance(summary, mean, place)
        gain += summary.weight[index] * (saved if saved > 0 else 0.0)
    return gain


@kernel
def adopt(source: Points, target: Points) -> None:
    target.count = source.count
    copy(source.metric, target.metric, source.width)
    copy(source.position, target.position, source.count * source.width)
    for index in range(source.count):
        target.weight[index] = source.weight[index]


@kernel
def swap(summary: Points, clusters: Points, victim: int, candidate: int, work: Work) -> None:
    """Set `work.trial` to the clusters with one merged into its partner, and a new one begun."""
    trial, freed, kept = work.trial, victim, work.partner[victim]
    adopt(clusters, trial)
    if trial.weight[freed] > trial.weight[kept]:
        freed, kept = kept, freed
    if trial.weight[freed] > 0:
        share = doubles(trial.weight[freed] / (trial.weight[freed] + trial.weight[kept]))
        center, other = position(trial, kept), position(trial, freed)
        for j in range(0, trial.width, WIDTH_STEP):
            store(center, j, load(center, j) + (load(other, j) - load(center, j)) * share)
    copy(offset(summary.mean, candidate * trial.width), position(trial, freed), trial.width)


@kernel
def improve(
    summary: Points, clusters: Points, seed: int, tries: int, is_thorough: bool, work: Work
) -> None:
    """Fit the clusters from where they stand, until `tries` swaps have failed.

    Unless it is thorough, only a clear gain is worth a swap, so that clusters keep their numbers.
    """
    fit, trial_fit, k = work.fit, work.trial_fit, clusters.count
    steps, slack = (50, 1e-5) if is_thorough else (5, 1e-3)
    margin = slack if is_thorough else 0.1 / (k if k > 10 else 10)
    promise = 0.1 if is_thorough else 0.5
    lloyd(summary, clusters, fit, steps, slack, work)
    draws, swaps, is_paired = 0, 0, False
    while tries > 0 and swaps < tries + 2 * k and k > 1 and fit.cost > 0:
        if not is_paired:
            pair_up(clusters, work)
            is_paired = True
        draws += 2
        victim = cheapest(k, work)
        if is_thorough and tries & 3:
            victim = int(draw(seed, draws + 1) * k)
        candidate = draw_costly_point(summary, fit, draw(seed, draws))
        tries -= 1
        if gain_of_adding(summary, fit, candidate) < promise * work.merge_cost[victim]:
            continue
        swap(summary, clusters, victim, candidate, work)
        lloyd(summary, work.trial, trial_fit, steps, slack, work)
        if trial_fit.cost < fit.cost * (1 - margin):
            adopt(work.trial, clusters)
            lloyd(summary, clusters, fit, 0, slack, work)
            tries, swaps, is_paired = tries + 1, swaps + 1, False
