"""Plants of heavy industry that were at hand for the defaults. Their constants are made up."""

from pyomo.environ import exp

from benchmarks.plants.plant import Plant


def paper_machine(v, true):
    """Seven inputs. The model lacks that refined stock drains badly and that flocs weaken paper."""
    retained = 0.35 + 0.55 * v.aid / (v.aid + (0.3 if true else 0.12))
    bonds = (1 + 0.6 * v.refining / (60 + v.refining)) * (1 + 0.3 * v.starch / (1 + v.starch))
    flaws = (0.02 * v.ash + 0.3 * v.aid**2) if true else 0.011 * v.ash
    wet = 110 * (v.speed / 12) ** 0.3 * (80 / v.press) ** (0.45 if true else 0.2)
    wet *= exp(0.005 * (v.refining - 80)) if true else 1
    return {
        "ash": (retained * v.filler - v.ash) / 3,
        "strength": (40 * bonds * exp(-flaws) - v.strength) / 3,
        "moisture": (wet * exp(-20 * v.steam**0.4 / v.speed) - v.moisture) / 5,
    }


def paper_margin(v):
    """Ash and moisture take the place of fibre."""
    additives = 0.1 * v.filler + 0.01 * v.refining + 1.6 * v.starch + 3 * v.aid
    running = 2 * v.steam**2 + 0.003 * v.press**2
    return v.speed * (14 + 0.5 * v.ash + 0.2 * v.moisture - additives) - running


def mill(v, true):
    """The plant is three times as quick. The model lacks that a full mill cushions its balls."""
    pace, cushion = (3.0, 1 / (1 + v.holdup / 150)) if true else (1.0, 0.9)
    ground = 5 * v.holdup * cushion * v.speed / v.classifier**0.6
    residue = 12 * (v.holdup / 20) ** (0.8 if true else 0.3) / v.classifier**1.5
    power = 900 * v.speed ** (2.4 if true else 1.2) * (0.6 + v.holdup / 75)
    return {
        "holdup": pace * (v.feed - ground),
        "residue": pace * 3 * (residue - v.residue),
        "power": pace * 6 * (power - v.power),
    }


def crystallizer(v, true):
    """The plant is three times as slow. The model lacks the fines that supersaturation breeds."""
    pace, excess = 1 / 3 if true else 1.0, v.solute - 100 * exp(0.025 * (v.T - 20))
    grown = (2.2 * exp(0.02 * (v.T - 20)) if true else 3.0) * excess
    fines = 3 + 0.006 * excess**2 if true else 5 + 0.06 * excess
    return {
        "T": pace * (v.feed * (60 - v.T) + 5 * (v.coolant - v.T) + 0.02 * grown),
        "solute": pace * (v.feed * (280 - v.solute) - grown),
        "crystals": pace * (grown - v.feed * v.crystals),
        "fines": pace * v.feed * (fines - v.fines),
    }


def digester(v, true):
    """Inverse response: more feed first sours the sludge. The model lacks that and heat stress."""
    activity = exp(0.05 * (v.T - 35) - (0.006 * (v.T - 33) ** 2 if true else 0))
    digested = activity / (activity + (0.09 if true else 0.05) * v.feed)
    rates = {"T": (v.jacket - 0.5 * v.feed - v.T) / 3}
    if not true:
        return rates | {"methane": (8 * v.feed * digested - v.methane) / 5}
    sour = 7 * (v.feed - v.adapted)
    return rates | {
        "adapted": (v.feed - v.adapted) / 4,
        "methane": (10 * v.adapted * digested - sour - v.methane) / 2.5,
    }


def kiln(v, true):
    """A lime kiln whose lining wears thin. The model lacks that, and the fuel that wants air."""
    burnt = v.fuel * (1 - (0.4 * exp(-9 * (v.air - 1)) if true else 0.03))
    shell = 1.2 + 0.8 * v.age if true else 1.0
    hot = 2350 * burnt / (v.fuel * v.air + 0.3 * v.feed + shell)
    calcining = 3.2 * exp((0.004 if true else 0.0025) * (v.T - 1100)) * (15 / v.feed) ** 0.7
    return {
        "T": (hot - v.T) / 5,
        "core": (100 / (1 + calcining) ** 2 - v.core) / 3,
    }


def absorber(v, true):
    """An amine wash with dead time. The model lacks that fast solvent is stripped less well."""
    lean = 0.1 + 0.3 * exp(-(1.3 * v.steam / v.solvent if true else 0.04 * v.steam))
    units = 14 * (0.5 - lean) * (v.solvent / 30) ** (0.5 if true else 1) * (100 / v.gas) ** 0.8
    return {
        "lean": (lean - v.lean) / 4,
        "slip": (12 / (1 + units + 0.2 * units**2) - v.slip) / 3,
    }


def gas_holder(v, true):
    """A gasifier fills a holder, which integrates. The model lacks the char that haste leaves."""
    converted = 1 - exp(-(75 * v.air / v.wood if true else 3))
    made = 3.2 * v.wood * converted * (1 - (1.0 if true else 1.2) * v.air)
    tar = 60 * exp(-(9 if true else 7) * (v.air - 0.2)) * (v.wood / 10) ** (0.6 if true else 0)
    return {
        "level": 0.3 * (v.gas - v.draw),
        "gas": (made - v.gas) / 4,
        "tar": (tar - v.tar) / 5,
    }


def aeration_basin(v, true):
    """The model lacks that big bubbles carry less oxygen, and that oxygen spoils denitrifying."""
    transfer = 2.4 * v.blower ** (0.7 if true else 1)
    nitrified = 9 * v.oxygen / ((1.5 if true else 0.3) + v.oxygen) * v.ammonia / (3 + v.ammonia)
    removal = v.carbon * (0.6 / (1 + 1.5 * v.oxygen) if true else 0.1)
    return {
        "oxygen": transfer * (9 - v.oxygen) - 4.3 * nitrified - 1.5 * v.carbon,
        "ammonia": 0.12 * (35 - v.ammonia) - nitrified,
        "nitrate": nitrified - (0.12 + removal) * v.nitrate,
    }


PLANTS = {
    "paper": Plant(
        paper_machine,
        paper_margin,
        inputs={
            "speed": (9, 10, 16),
            "filler": (5, 10, 35),
            "refining": (30, 110, 160),
            "starch": (0.2, 0.8, 2.5),
            "aid": (0.1, 0.2, 0.8),
            "press": (50, 70, 130),
            "steam": (2, 3.5, 6),
        },
        guesses={"ash": 8, "strength": 55, "moisture": 6},
        spans={"ash": 10, "strength": 15, "moisture": 6},
        limits={"strength": (48, None), "moisture": (None, 7.5)},
        sample_time=1,
        settling=15,
    ),
    "mill": Plant(
        mill,
        lambda v: v.feed * (3.2 - 0.1 * v.residue) - 0.11 * v.power - 30 * v.classifier**2,
        inputs={"feed": (50, 60, 150), "speed": (0.7, 1.1, 1.2), "classifier": (0.7, 1.3, 1.6)},
        guesses={"holdup": 20, "residue": 10, "power": 900},
        spans={"holdup": 30, "residue": 8, "power": 400},
        limits={"residue": (None, 10)},
        sample_time=0.03,
        settling=20,
    ),
    "crystallizer": Plant(
        crystallizer,
        lambda v: v.feed * (v.crystals * (1 - 0.012 * v.fines) - 25) - 0.03 * (35 - v.coolant) ** 2,
        inputs={"feed": (0.5, 0.6, 2.5), "coolant": (0, 12, 30)},
        guesses={"T": 28, "solute": 170, "crystals": 110, "fines": 12},
        spans={"T": 20, "solute": 60, "crystals": 60, "fines": 12},
        sample_time=0.6,
        settling=24,
    ),
    "digester": Plant(
        digester,
        lambda v: 4 * v.methane - 7 * v.feed - 0.1 * v.feed * (v.T - 15) - 0.5 * (v.jacket - 15),
        inputs={"feed": (4, 5, 20), "jacket": (32, 35, 50)},
        guesses={"T": 33, "adapted": 5, "methane": 35},
        spans={"T": 10, "methane": 35},
        sample_time=1,
        settling=21,
    ),
    "kiln": Plant(
        kiln,
        lambda v: v.feed * (10 - 0.15 * v.core) - 8 * v.fuel - 0.12 * (v.fuel * v.air) ** 2,
        inputs={"feed": (10, 11, 24), "fuel": (6, 8, 14), "air": (1.03, 1.35, 1.45)},
        guesses={"T": 1150, "core": 4},
        spans={"T": 150, "core": 4},
        limits={"T": (None, 1280), "core": (None, 4)},
        sample_time=1,
        settling=20,
    ),
    "absorber": Plant(
        absorber,
        lambda v: (
            2 * v.gas - 0.006 * v.gas**2 - 1.2 * v.steam - 0.4 * v.solvent - 0.04 * v.gas * v.slip
        ),
        inputs={"gas": (60, 70, 150), "solvent": (15, 40, 60), "steam": (15, 45, 60)},
        guesses={"lean": 0.2, "slip": 1},
        spans={"lean": 0.1, "slip": 1.5},
        limits={"slip": (None, 1.5)},
        sample_time=1,
        settling=16,
        dead_samples=4,
    ),
    "holder": Plant(
        gas_holder,
        lambda v: 5 * v.gas - 5 * v.wood - 0.03 * v.draw**2,
        inputs={"wood": (6, 7, 18), "air": (0.22, 0.4, 0.45), "draw": (5, 13.255, 35)},
        guesses={"level": 50, "gas": 13, "tar": 10},
        spans={"level": 60, "gas": 12, "tar": 30},
        limits={"level": (20, 80), "tar": (None, 30)},
        level=("level", "draw"),
        sample_time=1,
        settling=15,
    ),
    "aeration": Plant(
        aeration_basin,
        lambda v: 200 - 8 * v.ammonia - 5 * v.nitrate - 8 * v.blower - 9 * v.carbon,
        inputs={"blower": (0.7, 2.2, 3), "carbon": (0.3, 0.6, 4)},
        guesses={"oxygen": 3, "ammonia": 4, "nitrate": 15},
        spans={"oxygen": 4, "ammonia": 6, "nitrate": 16},
        sample_time=0.8,
        settling=22,
    ),
}
