"""Where a cold solve starts."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from opf import columns as c
from opf.network import Network, OperatingPoint

MODE = "file"
PULL = 10.0
SOLVED = 0.0
FLOW = 0.0
DISPATCH = "share"


def starting_point(network: Network) -> OperatingPoint:
    """The file's own values, with each unit's voltage set point at its bus."""
    vm = network.bus[:, c.VM].copy()
    vm[network.units.bus] = network.units.vm
    if MODE == "file":
        return OperatingPoint(np.radians(network.bus[:, c.VA]), vm, network.units.p, network.units.q)
    bus, branch, units = network.bus, network.branch, network.units
    weight = 1 / np.hypot(branch[:, c.BR_R], branch[:, c.BR_X])
    ratio = np.where(branch[:, c.TAP] == 0, 1.0, branch[:, c.TAP])
    middle = _middle(bus[:, c.VMIN], bus[:, c.VMAX], 1.0)
    room = np.clip(bus[:, c.VMAX] - bus[:, c.VMIN], 1e-3, 1)
    vm = np.exp(_level(network, weight, np.log(ratio), PULL * (0.2 / room) ** 2, np.log(middle), 0.0))
    pg = units.p.copy()
    count = len(network.gen)
    low, high = network.gen[:, c.PMIN] / network.base, network.gen[:, c.PMAX] / network.base
    load = (bus[:, c.PD] + bus[:, c.GS]) / network.base
    if DISPATCH == "share":
        island = network.island[network.gen_bus]
        total = abs(load).sum() + 1
        low, high = low.clip(-total, total), high.clip(-total, total)
        need = 1.02 * np.bincount(network.island, load) - np.bincount(island, low, network.island_count)
        share = need / np.maximum(np.bincount(island, high - low, network.island_count), 1e-9)
        pg[:count] = low + share.clip(0.1, 0.9)[island] * (high - low)
    elif DISPATCH == "mid":
        pg[:count] = _middle(low, high, 0.0)
    injection = network.at_buses(units.bus, pg) - load
    injection -= injection.sum() * abs(load) / abs(load).sum()
    anchor = np.zeros(len(bus))
    anchor[network.references] = 1e9
    va = _level(network, weight, np.radians(branch[:, c.SHIFT]), anchor, np.radians(bus[:, c.VA]), FLOW * injection)
    return OperatingPoint(va, vm, pg, _middle(units.q_min, units.q_max, 0.0))


def _middle(low: np.ndarray, high: np.ndarray, otherwise: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(high - low), (low + high) / 2, np.clip(otherwise, low, high))


def _level(network, weight, drop, pull, target, source):
    f, t, buses = network.from_bus, network.to_bus, np.arange(len(network.bus))
    entries = np.r_[weight, weight, -weight, -weight, pull]
    matrix = coo_array((entries, (np.r_[f, t, f, t, buses], np.r_[f, t, t, f, buses]))).tocsc()
    rhs = network.at_buses(f, weight * drop) - network.at_buses(t, weight * drop) + pull * target + source
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1, options={"SymmetricMode": True}).solve(rhs)
