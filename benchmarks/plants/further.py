"""Further plants that were at hand while the defaults were chosen. Their constants are made up."""

from pyomo.environ import exp

from benchmarks.plants.plant import Plant

# Each stock's cost, octane in the model, octane in the blend, and vapour pressure.
STOCKS = {
    "reformate": (8.2, 100, 96.5, 25),
    "alkylate": (8.0, 94, 97, 35),
    "cracked": (6.6, 93, 90, 50),
    "isomerate": (6.6, 86, 88.5, 85),
    "naphtha": (5.2, 74, 70, 70),
    "raffinate": (5.4, 68, 73, 40),
    "ether": (9.6, 112, 108, 60),
    "pentane": (6.0, 91, 89, 140),
}


def blender(v, true):
    """Eight stocks make petrol. The model has their octanes wrong and blends vapour linearly."""
    flows, power = {name: getattr(v, name) for name in STOCKS}, 1.25 if true else 1
    total = sum(flows.values())
    octane = sum(flows[name] * row[2 if true else 1] for name, row in STOCKS.items()) / total
    index = sum(flows[name] * row[3] ** power for name, row in STOCKS.items()) / total
    return {
        "octane": (octane - v.octane) * total / 200,
        "vapour": (index ** (1 / power) - v.vapour) * total / 160,
    }


def blending_margin(v):
    """Each stock grows dearer as more of it is drawn."""
    flows = {name: getattr(v, name) for name in STOCKS}
    return sum(flow * (10 - STOCKS[name][0] - 0.2 * flow) for name, flow in flows.items())


def electrolyser(v, true):
    """The plant is three times as quick, has more resistance and loses current when hot."""
    pace, resistance = (3.0, 0.30) if true else (1.0, 0.21)
    volts = 1.55 + resistance * v.current * exp(-0.012 * (v.T - 60))
    stray = 0.04 * exp(0.04 * (v.T - 60)) if true else 0.02
    cooling = 0.02 * v.coolant ** (0.7 if true else 1) * (v.T - 25)
    return {
        "hydrogen": pace * (v.current - stray - v.hydrogen) / 2,
        "volts": pace * (volts - v.volts),
        "T": pace * 6 * (v.current * (v.volts - 1.35) - cooling),
    }


def fermenter(v, true):
    """The plant is three times as slow, and its product holds back growth. The feed is seeded."""
    pace = 1 / 3 if true else 1.0
    growth = 0.45 * v.sugar / (4 + v.sugar) * (exp(-v.product / 35) if true else 0.7)
    made = growth * v.cells
    return {
        "cells": pace * (made + v.dilution * (1.5 - v.cells)),
        "sugar": pace * (v.dilution * (v.strength - v.sugar) - 10 * made),
        "product": pace * ((4.4 if true else 4.6) * made - v.dilution * v.product),
    }


def column(v, true):
    """Inverse response: more boil-up first spills light liquid off the trays into the bottoms."""
    stages, ratio = 0.8 if true else 1.0, v.boilup / v.feed
    light = 30 * exp(-1.6 * stages * ratio) + (0.004 * v.boilup if true else 0)
    drop = (4.0 if true else 3.2) * (v.boilup / 100) ** 2 + 0.02 * v.feed
    rates = {"drop": (drop - v.drop) / 2}
    if not true:
        return rates | {"light": (light - v.light) / 7}
    spill = 9 * (ratio - v.drained)
    return rates | {"drained": (ratio - v.drained) / 3, "light": (light + spill - v.light) / 6}


def membrane(v, true):
    """Reverse osmosis that fouls by a quarter. The model lacks that and salt at the wall."""
    permeance = 1.9 * (1 - 0.25 * v.age) if true else 2.0
    wall = v.brine * (exp(0.25 * v.permeate / v.reject) if true else 1)
    return {
        "permeate": (permeance * (v.pressure - 0.75 * wall) - v.permeate) / 2,
        "brine": (20 * (v.permeate + v.reject) - v.reject * v.brine) / 400,
        "salt": ((12 if true else 10) * wall * 30 / (v.permeate + 5) - v.salt) / 4,
    }


def evaporator(v, true):
    """The level integrates. The model lacks the rise in boiling point, and so boils too much."""
    rise, transfer = (0.35 * v.solids, 0.19) if true else (0, 0.17)
    boiled = transfer * (v.chest - 70 - rise) - (0.08 if true else 0.04) * v.feed
    return {
        "level": 0.25 * (v.feed - v.vapour - v.draw),
        "vapour": (boiled - v.vapour) / 2,
        "solids": (10 * v.feed - (v.feed - v.vapour) * v.solids) / 40,
    }


def chiller(v, true):
    """A chiller and its cooling tower. The model overrates the fan and underrates the lift."""
    approach = (9 if true else 5) / (v.fan ** (0.9 if true else 0.6) * v.pump**0.2)
    condensing = v.water + (7 if true else 3.5) / v.pump
    work = 200 * exp((0.032 if true else 0.022) * (condensing - 35))
    return {
        "water": (21 + approach - v.water) / 5,
        "power": (work + 16 * v.fan**3 + 11 * v.pump**3 - v.power) / 1.5,
    }


def bleaching(v, true):
    """A pulp tower with dead time. The model lacks the peroxide that heat and alkali waste."""
    waste = 0.35 * v.alkali * exp(0.06 * (v.T - 70)) if true else 0.15
    active = v.peroxide / (1 + waste)
    action = 0.6 * active * v.alkali / (0.5 + v.alkali) * exp(0.025 * (v.T - 70))
    dissolved = (1.3 if true else 1.0) * v.alkali * exp(0.02 * (v.T - 70))
    return {
        "brightness": (60 + 24 * action / (0.6 + action) - v.brightness) / 5,
        "loss": (1 + dissolved - v.loss) / 4,
    }


PLANTS = {
    "blender": Plant(
        blender,
        blending_margin,
        inputs={name: (1, 6 if row[1] > 93 else 3, 14) for name, row in STOCKS.items()},
        guesses={"octane": 92, "vapour": 60},
        spans={"octane": 10, "vapour": 30},
        limits={"octane": (90, None), "vapour": (None, 64)},
        sample_time=1,
        settling=16,
    ),
    "electrolyser": Plant(
        electrolyser,
        lambda v: 100 * v.hydrogen - 36 * v.current * v.volts - 3 * v.coolant**2,
        inputs={"current": (0.5, 0.8, 2.6), "coolant": (0.5, 1.2, 2.5)},
        guesses={"hydrogen": 1, "volts": 1.8, "T": 50},
        spans={"hydrogen": 1.5, "volts": 0.5, "T": 40},
        limits={"T": (None, 70)},
        sample_time=0.4,
        settling=14,
    ),
    "fermenter": Plant(
        fermenter,
        lambda v: v.dilution * (10 * v.product - 1.5 * v.strength - 2.5 * v.sugar - 20),
        inputs={"dilution": (0.08, 0.1, 0.4), "strength": (20, 30, 120)},
        guesses={"cells": 5, "sugar": 5, "product": 15},
        spans={"cells": 6, "sugar": 30, "product": 25},
        sample_time=4,
        settling=22,
    ),
    "column": Plant(
        column,
        lambda v: v.feed * (10 - 0.4 * v.light) - 2.5 * v.boilup,
        inputs={"feed": (50, 60, 120), "boilup": (100, 150, 240)},
        guesses={"light": 2, "drop": 10, "drained": 2},
        spans={"light": 5, "drop": 12},
        limits={"light": (None, 3), "drop": (None, 18)},
        sample_time=1,
        settling=26,
    ),
    "membrane": Plant(
        membrane,
        lambda v: 10 * v.permeate - (v.permeate + v.reject) * (0.05 * v.pressure + 0.6),
        inputs={"pressure": (35, 42, 70), "reject": (30, 65, 120)},
        guesses={"permeate": 35, "brine": 30, "salt": 300},
        spans={"permeate": 35, "brine": 20, "salt": 200},
        limits={"brine": (None, 36)},
        sample_time=1.5,
        settling=16,
    ),
    "evaporator": Plant(
        evaporator,
        lambda v: 12 * v.feed - 5 * v.vapour - 0.012 * (v.chest - 80) ** 2,
        inputs={"feed": (13, 13.5, 20), "chest": (110, 132, 140), "draw": (1, 4.7, 17)},
        guesses={"level": 50, "vapour": 9, "solids": 29},
        spans={"level": 60, "vapour": 6, "solids": 18},
        limits={"level": (20, 80), "solids": (25, None)},
        level=("level", "draw"),
        sample_time=0.5,
        settling=18,
    ),
    "chiller": Plant(
        chiller,
        lambda v: 400 - v.power,
        inputs={"fan": (0.4, 0.6, 1.6), "pump": (0.4, 1.5, 1.6)},
        guesses={"water": 30, "power": 250},
        spans={"water": 15, "power": 100},
        sample_time=1,
        settling=15,
    ),
    "bleaching": Plant(
        bleaching,
        lambda v: 6 * (v.brightness - 55) - 9 * v.peroxide - 5 * v.loss - 0.25 * (v.T - 50),
        inputs={"peroxide": (1, 1.5, 6), "alkali": (0.3, 2, 2.5), "T": (50, 60, 95)},
        guesses={"brightness": 72, "loss": 3},
        spans={"brightness": 12, "loss": 3},
        sample_time=1,
        settling=18,
        dead_samples=3,
    ),
}
