"""Where a cold solve starts: the voltages at which the branches carry the least.

A file's own values are often flat, which drives huge currents through phase shifters and off-nominal
taps, or a solved point against its limits, which an interior-point method has to back away from.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from opf import columns as c
from opf.network import Network, OperatingPoint
from torchkkt.pattern import Pattern

_LOSS_ALLOWANCE = 1.02


def starting_point(network: Network) -> OperatingPoint:
    bus, branch, units = network.bus, network.branch, network.units
    anchors = np.zeros(len(bus))
    anchors[network.references] = 1e9
    laplacian = _Laplacian(network)
    va = laplacian.level(np.radians(branch[:, c.SHIFT]), anchors, np.radians(bus[:, c.VA]))

    # A bus leans towards the middle of its range, the harder the narrower that is.
    room = np.clip(bus[:, c.VMAX] - bus[:, c.VMIN], 1e-3, 1)
    middle = _middle(bus[:, c.VMIN], bus[:, c.VMAX], 1.0)
    middle = np.where(room < 1, middle, np.clip(1.0, bus[:, c.VMIN], bus[:, c.VMAX])).clip(min=1e-3)
    ratio = np.where(branch[:, c.TAP] == 0, 1.0, abs(branch[:, c.TAP]))
    vm = np.exp(laplacian.level(np.log(ratio), 0.4 / room**2, np.log(middle)))

    pg = np.append(_dispatch(network), units.p[len(network.gen) :])
    return OperatingPoint(va, vm, pg, _middle(units.q_min, units.q_max, 0.0))


class _Laplacian:
    """The branches as springs, each as stiff as its admittance |y|."""

    def __init__(self, network: Network) -> None:
        f, t, buses = network.from_bus, network.to_bus, np.arange(len(network.bus))
        self._network = network
        self._weight = 1 / np.hypot(network.branch[:, c.BR_R], network.branch[:, c.BR_X])
        places = np.concatenate([f, t, f, t, buses]), np.concatenate([f, t, t, f, buses])
        self._pattern, self._slots = Pattern.from_entries((len(buses), len(buses)), *places)

    def level(self, drop: np.ndarray, pull: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The x that minimises Σ |y| (x_from − x_to − drop)² + Σ pull (x − target)²."""
        network, weight, pattern = self._network, self._weight, self._pattern
        force = weight * drop
        rhs = (
            network.at_buses(network.from_bus, force)
            - network.at_buses(network.to_bus, force)
            + pull * target
        )
        if not rhs.any():
            return rhs
        values = np.bincount(self._slots, np.concatenate([weight, weight, -weight, -weight, pull]))
        matrix = csc_array((values, pattern.indices, pattern.indptr), pattern.shape)
        # The matrix is positive definite, and too sparse for supernodes to pay.
        symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        return splu(matrix, "MMD_AT_PLUS_A", relax=1, panel_size=1, **symmetric).solve(rhs)


def _dispatch(network: Network) -> np.ndarray:
    """Near the file's dispatch in an island whose load that meets, else the same share of every range."""
    load = (network.bus[:, c.PD] + network.bus[:, c.GS]) / network.base
    most = abs(load).sum() + 1
    low, high = ((network.gen[:, limit] / network.base).clip(-most, most) for limit in (c.PMIN, c.PMAX))
    island, count = network.island[network.gen_bus], network.island_count
    demand = np.bincount(network.island, load, count)
    wanted = _LOSS_ALLOWANCE * demand - np.bincount(island, low, count)
    share = wanted / np.maximum(np.bincount(island, high - low, count), 1e-9)
    even = low + share.clip(0.1, 0.9)[island] * (high - low)

    # Where there are several local optima, the file's dispatch tells which one the user has in mind.
    given = network.units.p[: len(island)].clip(low, high)
    meets_load = abs(np.bincount(island, given, count) - _LOSS_ALLOWANCE * demand) <= 0.03 * demand
    return np.where(meets_load[island], 0.8 * given + 0.2 * even, even)


def _middle(low: np.ndarray, high: np.ndarray, otherwise: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(high - low), (low + high) / 2, np.clip(otherwise, low, high))
