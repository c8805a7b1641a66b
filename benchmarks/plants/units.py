"""Eight more unit operations that shaped the defaults. Their constants are made up."""

from pyomo.environ import exp

from benchmarks.plants.plant import Plant

# Each boiler's fuel price, and its best efficiency and the firing that gives it.
BOILERS = {
    "gas": (1.05, 0.93, 34),
    "oil": (1.10, 0.88, 22),
    "coal": (0.85, 0.82, 30),
    "bark": (0.70, 0.74, 16),
}


def flotation_cell(v, true):
    """The model lacks that froth carries gangue along, and that a deep froth drops its load."""
    coated = v.collector / (v.collector + (18 if true else 10))
    kept = exp(-(0.0006 * v.froth / v.air if true else 0.004) * v.froth)
    floating = 1.5 * v.air * coated * kept
    entrained = 0.03 * v.air**2 * exp(-v.froth / 18) if true else 0.009 * exp(-v.froth / 60)
    gangue = 0.00015 * v.collector * v.air + entrained
    return {
        "recovery": ((100 - v.recovery) * floating - 0.18 * v.recovery) / 6,
        "grade": (32 * v.recovery / (v.recovery + 2200 * gangue) - v.grade) / 3,
    }


def extruder(v, true):
    """The plant is three times as quick. The model lacks that the melt thins and leaks back."""
    pace = 3.0 if true else 1.0
    viscosity = exp(-0.012 * (v.melt - 200)) * ((100 / v.screw) ** 0.4 if true else 1)
    pumped = 3 * v.screw - (0.25 * v.pressure / viscosity if true else 30)
    sheared = (0.9 if true else 0.6) * viscosity * v.screw**2
    heating = sheared + 150 * (v.barrel - v.melt) + 0.5 * v.output * (150 - v.melt)
    return {
        "output": pace * (pumped - v.output) / 1.5,
        "pressure": pace * (0.6 * viscosity * v.output - v.pressure),
        "melt": pace * heating / 900,
    }


def extruding_margin(v):
    """Hot melt gives more scrap."""
    sold = v.output * (1 - 0.06 * exp(0.06 * (v.melt - 200)))
    return 1.2 * sold - v.output * (0.5 + 0.001 * v.pressure) - 0.003 * v.screw**2


def thickener(v, true):
    """The plant is three times as slow. The model lacks that too much flocculant holds water."""
    pace, dose = 1 / 3 if true else 1.0, v.flocculant / 20
    settling = 2.2 * dose / (1 + dose + 0.2 * dose**2) if true else 0.6 + 0.3 * dose
    packed = 68 - (3.5 * dose if true else 0) - (0.11 if true else 0.09) * v.feed / settling
    cloudy = 40 + (110 if true else 90) * (v.feed / 100 / settling) ** (2 if true else 1)
    return {
        "density": pace * (packed - v.density) / 2,
        "turbidity": pace * (cloudy - v.turbidity) / 1.2,
    }


def thickening_margin(v):
    """Water leaves with the mud, and a cloudy overflow must be filtered."""
    water = (100 - v.density) / v.density
    return v.feed * (5.2 - 2 * water - 0.01 * v.flocculant - 0.008 * v.turbidity)


def shift_converter(v, true):
    """Inverse response: a warmer inlet first cools the outlet. The model lacks back reaction."""
    bed = v.bed if true else v.inlet
    units = (2.4 if true else 2.0) * exp(0.016 * (bed - 350)) * (100 / v.gas) * v.steam**0.2
    reach = v.steam / (v.steam + (0.2 * exp(0.014 * (v.outlet - 420)) if true else 0.15))
    converted = reach * (1 - exp(-units))
    rise = 260 * converted / (1 + v.steam)
    rates = {"slip": (14 * (1 - converted) - v.slip) / 2}
    if not true:
        return rates | {"outlet": (bed + rise - v.outlet) / 5}
    return rates | {
        "bed": (v.inlet - v.bed) / 4,
        "outlet": (bed + rise - 1.2 * (v.inlet - v.bed) - v.outlet) / 2.5,
    }


def shifting_margin(v):
    """Hydrogen pays for steam, preheat and the pressure drop."""
    drop = 4e-6 * (v.gas * (1 + v.steam)) ** 2
    return v.gas * (0.5 * (14 - v.slip) - 2.8 - 0.35 * v.steam - 0.004 * (v.inlet - 300) - drop)


def granulator(v, true):
    """A drum with a long belt, so dead time. The model lacks that wet granules grow into lumps."""
    wet = v.binder * (100 / v.powder)
    growth = (wet / 9) ** (1.6 if true else 1) * (v.drum / 12) ** 0.5 * (100 / v.powder) ** 0.3
    growth *= exp(-0.004 * (v.drum - 12) ** 2) if true else 1
    return {
        "fines": (60 * exp(-(1.3 if true else 1.6) * growth) - v.fines) / 4,
        "lumps": ((7 * growth**2 if true else 4 * growth) - v.lumps) / 5,
    }


def granulating_margin(v):
    """What the screens reject goes round again."""
    good = v.powder * (1 - (v.fines + v.lumps) / 100)
    return 5 * good - 1.2 * v.powder - 6 * v.binder - 0.008 * v.powder**2 - 0.15 * v.drum**2


def cracking_furnace(v, true):
    """Coke builds up and heats the tubes. The model lacks that, and the ethylene that degrades."""
    residence = 30 / (v.feed * (0.7 + v.dilution))
    severity = (0.95 if true else 1.1) * exp(0.018 * (v.T - 840)) * residence
    converted = 1 - exp(-severity)
    selective = 0.92 - (0.17 * converted**2 / (0.3 + v.dilution) if true else 0.11)
    flux = v.feed * (1 + 0.6 * v.dilution + 1.5 * converted)
    return {
        "ethane": (100 * (1 - converted) - v.ethane) / 2,
        "ethylene": (93 * converted * selective - v.ethylene) / 2,
        "skin": (v.T + (2.3 + 0.4 * v.age if true else 2.1) * flux - v.skin) / 5,
    }


def cracking_margin(v):
    """Ethane that is left is recycled, at a loss."""
    products = 0.1 * v.ethylene + 0.028 * v.ethane
    return v.feed * (products - 4.6 - 0.6 * v.dilution - 0.008 * (v.T - 815))


def hydrocyclone(v, true):
    """The sump integrates. The model lacks gland water, and that thick slurry hinders settling."""
    solids = v.ore / 2.7
    inflow = solids + v.water + (6 if true else 0)
    hindered = exp(0.045 * (v.solids - 18)) if true else 0.75 + 0.01 * v.solids
    head = (72 if true else 62) * (v.pump / 200) ** 2 * (1 + 0.017 * v.solids)
    return {
        "level": 0.06 * (inflow - v.pump),
        "solids": (100 * solids - inflow * v.solids) / 400,
        "pressure": (head - v.pressure) / 0.5,
        "cut": 75 * hindered * (200 / v.pump) ** 0.5 - v.cut,
    }


def steam_headers(v, true):
    """Eight inputs. The model has the boilers alike, and lacks the turbines' throttling losses."""
    raised = 0
    for name, (_, best, design) in BOILERS.items():
        fuel = getattr(v, name)
        raised += 1.4 * fuel * (best - 0.1 * (fuel / design - 1) ** 2 if true else 0.85)
    first, second = 0.8 * v.first * v.high, 0.6 * v.second * v.high
    condensed, let_down = 0.6 * v.condensing * v.high, 0.3 * v.letdown * v.high
    work = first * (0.12 + 0.08 * v.first if true else 0.15) + second * (0.13 if true else 0.17)
    work *= (v.high / 60) ** 0.25 * (5 / v.low) ** 0.25
    work += condensed * (0.33 - 0.003 * condensed if true else 0.31)
    return {
        "high": (raised - first - second - condensed - let_down - 0.5 * v.high) / 7,
        "low": (first + second + 1.1 * let_down - (12 if true else 11) * v.low) / 25,
        "power": (work - v.power) / 1.5,
    }


def steam_margin(v):
    """Power is sold, and the works pays a fixed sum for its steam."""
    return 70 + 4.5 * v.power - sum(row[0] * getattr(v, name) for name, row in BOILERS.items())


PLANTS = {
    "flotation": Plant(
        flotation_cell,
        lambda v: v.recovery * (10 - 45 / v.grade) - 1.5 * v.collector - 12 * v.air**2,
        inputs={"air": (0.6, 0.8, 2), "collector": (10, 18, 60), "froth": (15, 32, 55)},
        guesses={"recovery": 75, "grade": 25},
        spans={"recovery": 40, "grade": 10},
        limits={"grade": (24, None)},
        sample_time=1.5,
        settling=16,
    ),
    "extruder": Plant(
        extruder,
        extruding_margin,
        inputs={"screw": (50, 60, 140), "barrel": (160, 195, 220)},
        guesses={"output": 200, "pressure": 130, "melt": 200},
        spans={"output": 200, "pressure": 120, "melt": 40},
        limits={"pressure": (None, 165)},
        sample_time=0.2,
        settling=13,
    ),
    "thickener": Plant(
        thickener,
        thickening_margin,
        inputs={"feed": (50, 58, 130), "flocculant": (12, 45, 55)},
        guesses={"density": 55, "turbidity": 120},
        spans={"density": 10, "turbidity": 140},
        sample_time=1,
        settling=18,
    ),
    "shift": Plant(
        shift_converter,
        shifting_margin,
        inputs={"gas": (50, 58, 160), "steam": (1, 2.7, 3), "inlet": (320, 345, 400)},
        guesses={"slip": 3, "outlet": 420, "bed": 350},
        spans={"slip": 3.5, "outlet": 90},
        sample_time=1.25,
        settling=18,
    ),
    "granulator": Plant(
        granulator,
        granulating_margin,
        inputs={"powder": (90, 145, 160), "binder": (8, 9, 16), "drum": (6, 16, 18)},
        guesses={"fines": 20, "lumps": 8},
        spans={"fines": 28, "lumps": 20},
        sample_time=1,
        settling=19,
        dead_samples=4,
    ),
    "cracker": Plant(
        cracking_furnace,
        cracking_margin,
        inputs={"feed": (17, 21, 33), "T": (810, 817, 875), "dilution": (0.2, 0.63, 0.7)},
        guesses={"ethane": 40, "ethylene": 48, "skin": 1000},
        spans={"ethane": 40, "ethylene": 22, "skin": 120},
        limits={"skin": (None, 1000)},
        sample_time=1,
        settling=15,
    ),
    "cyclone": Plant(
        hydrocyclone,
        lambda v: v.ore * (5 - 0.0003 * v.cut**2) - 0.25 * v.water - 0.002 * v.pump * v.pressure,
        inputs={"ore": (60, 81, 160), "water": (100, 124, 220), "pump": (120, 160, 290)},
        guesses={"level": 50, "solids": 18, "pressure": 80, "cut": 75},
        spans={"level": 60, "solids": 16, "pressure": 110, "cut": 70},
        limits={"level": (20, 80), "pressure": (None, 125)},
        level=("level", "pump"),
        sample_time=0.5,
        settling=14,
    ),
    "headers": Plant(
        steam_headers,
        steam_margin,
        inputs={
            "gas": (15, 22, 45),
            "oil": (10, 27, 35),
            "coal": (15, 22, 42),
            "bark": (8, 12, 26),
            "first": (0.4, 0.5, 1),
            "second": (0.2, 0.7, 1),
            "condensing": (0.1, 0.2, 0.9),
            "letdown": (0.05, 0.6, 0.8),
        },
        guesses={"high": 60, "low": 5, "power": 14},
        spans={"high": 35, "low": 3.2, "power": 9},
        limits={"high": (None, 66), "low": (4.5, None)},
        sample_time=1,
        settling=17,
    ),
}
