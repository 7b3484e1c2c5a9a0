"""Algorithm 1 of the paper in plain Python, to read beside it and to check the kernels by."""

import math
from dataclasses import dataclass
from itertools import combinations


def uniform(seed, t):
    """Row t's random number, by SplitMix64."""
    bits = (seed + t * 0x9E3779B97F4A7C15) % 2**64
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
    return ((bits ^ bits >> 31) >> 11) / 2**53


def d(x, points):
    return min((math.dist(x, point) for point in points), default=math.inf)


class OnlineKCenters:
    """The doubling algorithm of Charikar, Chekuri, Feder and Motwani."""

    def __init__(self, k):
        self.k, self.Z, self.r = k, [], 0.0

    def update(self, x):
        if d(x, self.Z) > 2 * self.r:
            self.Z = [*self.Z, x]
        while len(self.Z) > self.k:
            self.r = 2 * self.r or min(math.dist(a, b) for a, b in combinations(self.Z, 2))
            kept = []
            for z in self.Z:
                if d(z, kept) > self.r:
                    kept.append(z)
            self.Z = kept
        return self.Z, 2 * self.r


@dataclass
class Center:
    point: tuple
    time: int
    id: int


class Algorithm1:
    def __init__(self, k, delta=0.05, seed=0, log_power=4, quota_factor=25.0):
        self.k, self.delta, self.seed = k, delta, seed
        self.log_power, self.quota_factor = log_power, quota_factor
        self.k_centers = OnlineKCenters(k)
        self.S, self.R, self.F, self.t, self.ids = [], 0.0, 0, 0, 0
        self.tau, self.Z_tau, self.w_tau = 0, [], 0.0

    @property
    def points(self):
        return [center.point for center in self.S]

    def add(self, point, time):
        self.S.append(Center(point, time, self.ids))
        self.ids += 1

    def step(self, x):
        """Returns the id of the nearest center, and the loss."""
        self.t = t = self.t + 1
        nearest = min(self.S, key=lambda center: math.dist(x, center.point), default=None)
        paid = (nearest.id, math.dist(x, nearest.point) ** 2) if nearest else (0, 0.0)

        Z, w = self.k_centers.update(x)
        if w > 16 * self.w_tau * math.sqrt(t):
            self.S = [c for c in self.S if c.time > self.tau or c.point in self.Z_tau]
            for z in self.Z_tau:
                if z not in self.points:
                    self.add(z, self.tau)
            self.R, self.F = w**2 / (128 * self.k), 0
            self.tau, self.Z_tau, self.w_tau = t, Z, w

        log = math.log(2 * t / self.delta)
        if uniform(self.seed, t) * self.R < d(x, self.points) ** 2 * log**self.log_power:
            self.add(x, t)
            self.F += t > 1
        if self.quota_factor * self.k * log ** (self.log_power + 1) < self.F:
            self.R, self.F = 2 * self.R, 0
        return paid
