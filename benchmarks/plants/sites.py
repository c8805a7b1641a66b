"""Ten more plants that decided defaults. Their constants are made up."""

from pyomo.environ import exp

from benchmarks.plants.plant import Plant


def glass_furnace(v, true):
    """Nine inputs. The model lacks the batch blanket, unburnt fuel and the stirring by boost."""
    burnt = 1 - 0.25 * exp(-22 * (v.air - 1)) if true else 0.97
    fired = burnt * (1 - 0.55 * (v.air - 1))
    shaded = 1 - 0.0007 * v.pull * (1.2 - v.cullet) if true else 0.86
    melting = v.pull * (0.03 - 0.012 * v.cullet)
    first = fired * shaded * (v.port1 + 0.8 * v.port2) + 1.6 * v.barrier - melting
    second = fired * (0.2 * v.port2 + v.port3 + (0.8 if true else 1) * v.port4) + 1.6 * v.boost
    carried = 0.00006 * v.pull * (v.fining - v.melter)
    stirred = 1 + 0.9 * v.boost / (0.6 + v.boost) if true else 1.55
    clearing = stirred * exp(0.006 * (v.melter - 1400) + 0.005 * (v.fining - 1480))
    flame = (16 if true else 11) * v.port3 + 5 * v.port2 + 5 * v.port4
    return {
        "melter": (1220 + 45 * first + 20 * carried - v.melter) / 5,
        "fining": (1250 + 32 * second + 0.2 * (v.melter - 1400) - 15 * carried - v.fining) / 4,
        "crown": (v.fining + flame - v.crown) / 2,
        "seeds": (30 * (v.pull / 250) ** (2 if true else 1) / clearing - v.seeds) / 2,
    }


def glass_margin(v):
    """Seedy ware is rejected. Hard-fired ports and electrodes wear, and cullet grows scarce."""
    ports = (v.port1, v.port2, v.port3, v.port4)
    energy = sum(9 * q + 0.9 * q**2 for q in ports)
    energy += sum(20 * q + 5 * q**2 for q in (v.barrier, v.boost))
    return v.pull * (1.7 - 0.012 * v.seeds - 0.45 * v.cullet**2) - energy


def compressor(v, true):
    """The plant is three times as quick. The model lacks choking, and losses at shut vanes."""
    pace, speed, swirl = 3.0 if true else 1.0, v.speed / 100, v.vanes / 50
    coefficient = v.flow / (50 * speed)
    droop = 0.2 * coefficient**3 if true else 0.17 * coefficient
    lift = 24 * speed**2 * (1.25 - droop - 0.22 * swirl)
    best = 0.95 - 0.35 * swirl
    efficiency = 0.84 - 0.5 * (coefficient - best) ** 2 - 0.06 * swirl**2 if true else 0.82
    return {
        "flow": pace * 0.35 * (lift - v.pressure + 30),
        "pressure": pace * 0.9 * (30 + 8 + 0.0062 * v.flow**2 - v.pressure),
        "power": pace * (0.0035 * v.flow * (v.pressure - 30) / efficiency - v.power) / 1.5,
        "discharge": pace * (25 + 3.4 * (v.pressure - 30) / efficiency - v.discharge) / 4,
    }


def gold_leach(v, true):
    """The plant is three times as slow. The model lacks that cyanide or oxygen, if short, rules."""
    pace = 1 / 3 if true else 1.0
    if true:
        dissolving = 1 / (22 / v.cyanide + 1.3 / v.oxygen)
        wasted = v.cyanide * (0.5 + 0.03 * v.oxygen)
    else:
        dissolving, wasted = 0.017 * v.cyanide * (v.oxygen / 10) ** 0.1, 0.6 * v.cyanide
    through = v.ore / 100
    return {
        "cyanide": pace * (900 * v.dosing / 100 - through * v.cyanide - wasted) / 2.5,
        "oxygen": pace * (v.sparge * (28 - v.oxygen) - 2.5 * through * v.oxygen) / 4,
        "tails": pace * (through * (3 - v.tails) - 2.5 * dissolving * (v.tails - 0.1)) / 14,
    }


def leaching_margin(v):
    """The cyanide that is left must be destroyed."""
    gold = v.ore * (4 * (3 - v.tails) - 5.5 - 0.002 * v.cyanide)
    return gold - 0.016 * v.ore**2 - 1.6 * v.dosing - 14 * v.sparge


def incinerator(v, true):
    """Inverse response: wet waste first cools the fire. The model lacks that, and poor burnout."""
    air = v.primary + v.secondary
    burning = v.bed * 0.25 * (v.primary / 50) ** 0.5 if true else 0.86 * v.waste
    ashed = 0.012 * v.bed * (v.waste / 15) ** 2 if true else 0
    mixed = 1 - 0.2 * exp(-v.secondary / 12) if true else 0.97
    heat = 13 * burning * mixed - 3 * v.waste
    rates = {
        "furnace": (200 + 480 * heat / (air + v.waste) - v.furnace) / 1.5,
        "steam": (0.36 * heat - 0.06 * air - v.steam) / 2,
        "oxygen": 21 * (1 - 3.1 * burning / air) - v.oxygen,
    }
    return rates | {"bed": v.waste - burning - ashed} if true else rates


def incinerating_margin(v):
    """The gate fee and the steam pay for the fans and for cleaning the flue gas."""
    return 1.5 * v.waste + 2 * v.steam - 0.016 * v.primary**2 - 0.024 * v.secondary**2


def denox(v, true):
    """Drift: the catalyst is poisoned. The model lacks that, and that hot ammonia burns."""
    activity = (1 - 0.18 * v.age if true else 1.15) * exp(0.009 * (v.T - 320))
    burnt = 0.035 * exp(0.035 * (v.T - 320)) if true else 0
    reducing = 16 * activity * v.stored * v.nox
    released = 28 * v.stored * exp(0.003 * (v.T - 320)) / (1 - v.stored if true else 1)
    return {
        "stored": (v.ammonia * (1 - burnt) - reducing - released) / 2000,
        "nox": (400 - v.nox - reducing) / 1.5,
        "slip": (released - v.slip) / 1.5,
        "T": (290 + 8 * v.burner - v.T) / 4,
    }


def polymer_kettle(v, true):
    """Polymer fouls the wall. The model lacks that, and that thick syrup takes up heat badly."""
    rate = 0.5 * exp(0.03 * (v.T - 80)) * (v.initiator / 2) ** 0.5
    rate *= exp(-0.0004 * (v.T - 70) ** 2) * (1 + 0.4 * v.solids / 100) if true else 1
    made = rate * (100 - v.solids)
    wall = 2.6 * (1 - 0.005 * v.solids) / (1 + 0.25 * v.age) if true else 2.7
    flushed = v.monomer / 10
    heating = 2 * made + flushed * (30 - v.T) + wall * (v.jacket - v.T)
    length = 560 * (2 / v.initiator) ** 0.5 * exp(-0.012 * (v.T - 80))
    length *= (1 - v.solids / 100) ** 0.5 if true else 0.85
    return {
        "solids": (made - flushed * v.solids) / 3,
        "T": heating / 6,
        "length": (length - v.length) / 3,
    }


def polymer_margin(v):
    """Monomer that is left is stripped off and used again, and chilled water costs."""
    sold = v.monomer * (0.1 * v.solids - 1 - 0.15 * v.initiator)
    return sold - 0.008 * (85 - v.jacket) ** 2


def beet_diffuser(v, true):
    """A long tower, so dead time. The model lacks that hot slices soften and shed pectin."""
    soft = exp(0.13 * (v.T - 74)) if true else 0
    units = 8.0 * exp(0.02 * (v.T - 70)) * (300 / v.beet) ** (1 if true else 0.6) / (1 + 0.2 * soft)
    driving = 1 - 0.88 / v.draft
    lost = 16 * driving / (exp(units * driving) - 0.88 / v.draft)
    return {
        "loss": (lost - v.loss) / 4,
        "purity": (92 - 1.5 * v.draft - (1.1 * soft if true else 0.03 * (v.T - 55)) - v.purity) / 3,
        "T": (v.scalder - 0.012 * v.beet - v.T) / 2.5,
    }


def diffusing_margin(v):
    """Impurities take sugar into the molasses, and all the water drawn must be boiled off."""
    sugar = (16 - v.loss) * (1 - 1.2 * (100 - v.purity) / v.purity)
    return v.beet * (0.4 * sugar - 3.5 - 0.7 * v.draft - 0.006 * (v.scalder - 60))


def deodoriser(v, true):
    """The level integrates. The model lacks entrained oil, and that steam spoils the vacuum."""
    vacuum = 2 + 0.012 * v.steam**2 if true else 3
    stripping = 42 * exp(0.035 * (v.T - 245)) * v.steam / (vacuum * v.oil)
    carried = 0.006 * v.steam**2 * exp(0.02 * (v.T - 245)) if true else 0.02 * v.steam
    return {
        "level": 0.2 * (v.oil - v.distillate - v.draw),
        "T": (v.heater - (0.25 if true else 0.2) * v.oil - v.T) / 3.5,
        "acid": (1.5 / (1 + 4 * stripping) - v.acid) / 2.5,
        "distillate": (0.01 * v.oil * (1.5 - v.acid) + carried - v.distillate) / 1.5,
    }


def deodorising_margin(v):
    """Heat makes trans fats, which lower the price."""
    price = 3 - 0.35 * exp(0.05 * (v.T - 245))
    return price * v.oil - 9 * v.distillate - 1.2 * v.steam - 0.012 * v.oil**2


def swing_adsorber(v, true):
    """The model lacks that the beds saturate, and that short cycles leave them no time to load."""
    capacity = 2 * v.pressure / (v.pressure + 20) if true else v.pressure / 20
    capacity *= (v.purge / 10) ** 0.4 * (1 - exp(-v.cycle / 2) if true else 0.9)
    loaded = (v.feed / 100) * (v.cycle / 5) / capacity
    vented = 2.2 * v.pressure / v.cycle * 100 / v.feed
    return {
        "loading": (loaded - v.loading) / 4,
        "impurity": (6 + 22 * v.loading ** (3 if true else 1.5) - v.impurity) / 2,
        "recovery": (98 - vented - (0.9 if true else 0.7) * v.purge - v.recovery) / 2,
    }


def adsorbing_margin(v):
    """Hydrogen pays for the feed and for compressing it."""
    return v.feed * (0.05 * v.recovery - 2.2 - 0.012 * v.pressure - 0.004 * v.feed)


def electrowinning(v, true):
    """The model lacks that copper runs short at the cathode, which then grows rough and shorts."""
    limiting = 17 * v.copper * (v.flow / 100) ** 0.3 * exp(0.012 * (v.T - 45))
    strain = v.current / limiting
    efficiency = 0.97 / (1 + 1.6 * strain**4) - 0.002 * (v.T - 40) if true else 0.82
    volts = 1.65 + v.current * (0.0015 if true else 0.0012) * exp(-0.012 * (v.T - 45))
    heating = v.flow * (30 - v.T) + 100 * v.steam + 4 * v.current * (v.voltage - 1.3)
    return {
        "copper": (v.flow * (48 - v.copper) - 4 * v.current * efficiency) / 500,
        "T": heating / 450,
        "voltage": volts - v.voltage,
        "plated": (0.1 * v.current * efficiency - v.plated) / 1.5,
    }


def winning_margin(v):
    """Copper pays for power, steam and pumping."""
    return 6 * v.plated - 0.13 * v.current * v.voltage - 0.2 * v.steam - 0.0012 * v.flow**2


PLANTS = {
    "glass": Plant(
        glass_furnace,
        glass_margin,
        inputs={
            "port1": (3, 4.6, 7),
            "port2": (2.5, 3.2, 6.5),
            "port3": (1.5, 2.6, 5),
            "port4": (1.5, 3.4, 5),
            "barrier": (0.2, 1.6, 2.2),
            "boost": (0.2, 0.4, 2.2),
            "air": (1.02, 1.25, 1.3),
            "cullet": (0.2, 0.3, 0.7),
            "pull": (190, 210, 335),
        },
        guesses={"melter": 1400, "fining": 1480, "crown": 1550, "seeds": 25},
        spans={"melter": 160, "fining": 140, "crown": 160, "seeds": 45},
        limits={"crown": (None, 1570)},
        sample_time=1.2,
        settling=20,
    ),
    "compressor": Plant(
        compressor,
        lambda v: 1.1 * v.flow - 4 * v.power,
        inputs={"speed": (80, 86, 112), "vanes": (0, 35, 45)},
        guesses={"flow": 40, "pressure": 50, "power": 4, "discharge": 105},
        spans={"flow": 25, "pressure": 14, "power": 5, "discharge": 60},
        limits={"discharge": (None, 115)},
        sample_time=0.3,
        settling=20,
    ),
    "leach": Plant(
        gold_leach,
        leaching_margin,
        inputs={"ore": (70, 85, 170), "dosing": (15, 55, 70), "sparge": (0.5, 0.7, 4)},
        guesses={"cyanide": 200, "oxygen": 10, "tails": 0.4},
        spans={"cyanide": 300, "oxygen": 14, "tails": 0.6},
        sample_time=1.25,
        settling=21,
    ),
    "incinerator": Plant(
        incinerator,
        incinerating_margin,
        inputs={"waste": (11, 13, 23), "primary": (46, 60, 75), "secondary": (22, 36, 45)},
        guesses={"furnace": 900, "steam": 45, "oxygen": 9, "bed": 55},
        spans={"furnace": 400, "steam": 28, "oxygen": 10},
        limits={"furnace": (None, 1000), "oxygen": (6, None)},
        sample_time=1,
        settling=15,
    ),
    "denox": Plant(
        denox,
        lambda v: 0.5 * (400 - v.nox) - 0.15 * v.ammonia - 1.1 * v.burner,
        inputs={"ammonia": (220, 250, 400), "burner": (1, 3, 10)},
        guesses={"stored": 0.2, "nox": 100, "slip": 6, "T": 320},
        spans={"nox": 140, "slip": 12, "T": 70},
        limits={"slip": (None, 8)},
        sample_time=1,
        settling=21,
    ),
    "polymer": Plant(
        polymer_kettle,
        polymer_margin,
        inputs={"monomer": (6, 7, 16), "initiator": (1, 1.4, 4), "jacket": (45, 60, 80)},
        guesses={"solids": 35, "T": 80, "length": 450},
        spans={"solids": 30, "T": 45, "length": 400},
        limits={"T": (None, 84), "length": (380, None)},
        sample_time=1,
        settling=14,
    ),
    "diffuser": Plant(
        beet_diffuser,
        diffusing_margin,
        inputs={"beet": (200, 230, 480), "draft": (1.0, 1.35, 1.45), "scalder": (64, 67, 84)},
        guesses={"loss": 0.5, "purity": 89, "T": 70},
        spans={"loss": 2, "purity": 4, "T": 20},
        sample_time=1,
        settling=18,
        dead_samples=5,
    ),
    "deodoriser": Plant(
        deodoriser,
        deodorising_margin,
        inputs={
            "oil": (35, 42, 90),
            "steam": (5, 15, 20),
            "heater": (245, 262, 282),
            "draw": (28, 40, 95),
        },
        guesses={"level": 50, "T": 250, "acid": 0.1, "distillate": 1.5},
        spans={"level": 60, "T": 40, "acid": 0.25, "distillate": 2.5},
        limits={"level": (20, 80), "acid": (None, 0.12)},
        level=("level", "draw"),
        sample_time=0.8,
        settling=12,
    ),
    "adsorber": Plant(
        swing_adsorber,
        adsorbing_margin,
        inputs={
            "feed": (70, 80, 150),
            "pressure": (13, 24, 32),
            "cycle": (2, 4, 6),
            "purge": (7, 14, 16),
        },
        guesses={"loading": 1, "impurity": 30, "recovery": 80},
        spans={"impurity": 60, "recovery": 20},
        limits={"impurity": (None, 45)},
        sample_time=1,
        settling=17,
    ),
    "tankhouse": Plant(
        electrowinning,
        winning_margin,
        inputs={"current": (180, 215, 400), "flow": (70, 130, 160), "steam": (2, 14, 26)},
        guesses={"copper": 38, "T": 48, "voltage": 2, "plated": 25},
        spans={"copper": 14, "T": 35, "voltage": 0.4, "plated": 16},
        limits={"copper": (39.5, None)},
        sample_time=0.8,
        settling=14,
    ),
}
