"""Picks one option for each site, for the least cost in all within some limits.

Each limited resource gets a price, at which every site picks for itself. What the prices leave
unspent then goes to the best upgrades that still fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Choices = NDArray[np.intp]

_OCTAVES, _HALVINGS = 32.0, 12  # of the search for a price


class Menu(NamedTuple):
    """One site's options."""

    costs: Floats  # [options]
    usage: Floats  # [options, resources]

    def best_at(self, prices: Floats) -> int:
        return int((self.costs + self.usage @ prices).argmin())


class Allocation(NamedTuple):
    choices: list[int]
    prices: Floats  # cost per unit of each resource, at the margin


def allocate(menus: Sequence[Menu], limits: Sequence[float]) -> Allocation | None:
    """None if no prices keep within the limits."""
    problem = _Lagrangian(menus, np.array(limits, dtype=np.float64))
    prices = problem.clear(np.zeros(len(limits)), 0)
    choices = problem.choose(prices)
    if (problem.unspent(choices) < 0).any():
        return None
    return Allocation(problem.upgrade(choices, prices).tolist(), prices)


class _Lagrangian:
    def __init__(self, menus: Sequence[Menu], limits: Floats) -> None:
        most = np.arange(max(len(menu.costs) for menu in menus))  # short menus repeat
        self.costs = np.stack([menu.costs[most % len(menu.costs)] for menu in menus])
        self.usage = np.stack([menu.usage[most % len(menu.costs)] for menu in menus])
        self.sites, self.limits = np.arange(len(menus)), limits
        self.typical = (np.median(self.costs, 1).sum() + 1e-30) / np.maximum(limits, 1)

    def choose(self, prices: Floats) -> Choices:
        return (self.costs + self.usage @ prices).argmin(1)

    def unspent(self, choices: Choices) -> Floats:
        return self.limits - self.usage[self.sites, choices].sum(0)

    def clear(self, prices: Floats, resource: int) -> Floats:
        """The least prices, from this resource on, at which those resources suffice."""
        if resource == len(prices):
            return prices

        def attempt(price: float) -> tuple[bool, Floats]:
            trial = prices.copy()
            trial[resource] = price
            trial = self.clear(trial, resource + 1)
            return self.unspent(self.choose(trial))[resource] >= 0, trial

        suffices, found = attempt(0.0)
        if suffices:
            return found
        below, above = -_OCTAVES, _OCTAVES
        found = attempt(self.typical[resource] * 2.0**above)[1]
        for _ in range(_HALVINGS):
            middle = (below + above) / 2
            suffices, trial = attempt(self.typical[resource] * 2.0**middle)
            below, above, found = (below, middle, trial) if suffices else (middle, above, found)
        return found

    def upgrade(self, choices: Choices, prices: Floats) -> Choices:
        while True:
            gain = self.costs[self.sites, choices][:, None] - self.costs
            extra = self.usage - self.usage[self.sites, choices][:, None]
            useful = (gain > 0) & (extra <= self.unspent(choices)).all(2)
            if not useful.any():
                return choices
            worth = np.where(useful, gain / np.maximum(extra @ prices, 1e-100), 0)
            site, option = np.unravel_index(worth.argmax(), worth.shape)
            choices[site] = option
