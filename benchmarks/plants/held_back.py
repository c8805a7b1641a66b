"""Plants that decided no default. Their constants are made up."""

from pyomo.environ import exp

from benchmarks.plants.plant import Plant


def pipeline(v, true):
    """Eight inputs. The model lacks that drag reducer saturates, and that pumps shear it."""
    heads = (v.head1, v.head2, v.head3, v.head4)
    doses = (v.dose1, v.dose2, v.dose3, v.dose4)
    pressure, carried, discharges = 4, 0, []
    for head, dose, length in zip(heads, doses, (44, 58, 40, 52), strict=True):
        carried = dose + carried * 0.5 * exp(-head / 40) if true else dose
        eased = 0.55 * carried / (9 + carried) if true else 0.013 * carried
        discharges.append(pressure + head)
        pressure += head - length * (1 - eased) * (v.flow / 100) ** (1.75 if true else 2)
    return {
        "flow": 0.13 * (pressure - 12),
        "second": (discharges[1] - v.second) / 1.5,
        "third": (discharges[2] - v.third) / 1.5,
        "fourth": (discharges[3] - v.fourth) / 1.5,
    }


def pumping_margin(v):
    """The tariff pays for drag reducer and for power, whose price differs by station."""
    heads = zip((v.head1, v.head2, v.head3, v.head4), (0.8, 1.0, 1.25, 1.1), strict=True)
    power = sum(price * (0.003 * head + 0.00006 * head**2) for head, price in heads)
    return v.flow * (4.3 - power - 0.007 * (v.dose1 + v.dose2 + v.dose3 + v.dose4))


def gas_engine(v, true):
    """The plant is three times as quick. The model lacks that lean gas burns late and misfires."""
    pace, lean, duty = 3.0 if true else 1.0, v.air - 1.6, v.gas / 2500
    early = v.spark - 20 - (20 * lean if true else 0)
    burnt = 1 - 0.012 * exp(10 * lean) if true else 0.99
    efficiency = burnt * (0.41 + 0.06 * lean - 0.0003 * early**2)
    formed = 520 * exp(-3.5 * lean + 0.045 * (v.spark - 20)) * (duty**1.5 if true else 0.9)
    return {
        "power": pace * (v.gas * efficiency - 60 - v.power) / 3,
        "nox": pace * (formed - v.nox) / 4,
        "exhaust": pace * (330 + 130 * duty - 160 * lean - 3 * early - v.exhaust) / 5,
    }


def generating_margin(v):
    """Power pays for gas, and for overhauls, which come sooner at high load."""
    return 0.15 * v.power - 0.03 * v.gas - 14 * (v.gas / 2500) ** 4


def mixer_settler(v, true):
    """The plant is three times as slow. The model lacks that solvent fills up, and emulsions."""
    pace = 1 / 3 if true else 1.0
    contact = 7 * (v.stirring / 100) ** 1.5 * (150 / (100 + v.solvent) if true else 0.75)
    balanced = 0.08 * v.loaded / (1 - v.loaded / 9) if true else 0.08 * v.loaded
    moved = 100 * contact * (v.raffinate - balanced)
    haze = 25 * (v.solvent / 100) * (v.stirring / 100) ** 3.5 if true else 0.22 * v.solvent
    return {
        "raffinate": pace * (100 * (5 - v.raffinate) - moved) / 400,
        "loaded": pace * (moved - v.solvent * (v.loaded - 0.5)) / 130,
        "haze": pace * (8 + haze - v.haze) / 2,
    }


def extracting_margin(v):
    """Metal pays for stripping the solvent, for stirring and for the solvent that is lost."""
    return 60 * (5 - v.raffinate) - 0.35 * v.solvent - 4 * (v.stirring / 100) ** 3 - 0.4 * v.haze


def cupola(v, true):
    """Inverse response: more coke first chills the iron. The model lacks that, and monoxide."""
    burning = v.bed if true else v.coke
    complete = 1 / (1 + 0.45 * (burning / 12) ** 2) if true else 0.7
    melted = 2.6 * v.blast * (0.45 + 0.8 * complete) * (12 / burning) ** 0.3 / 10
    blown = 1.6 * (v.blast - 70) - (0.035 * (v.blast - 70) ** 2 if true else 0)
    heat = 26 * (burning - 12) - 12 * (v.coke - 12) if true else 17 * (v.coke - 12)
    rates = {
        "iron": (1490 + heat + blown - v.iron) / 1.5,
        "melt": (melted - v.melt) / 2,
    }
    return rates | {"bed": (v.coke - v.bed) / 4.5} if true else rates


def melting_margin(v):
    """Iron pays for coke and for the blower."""
    return v.melt * (14 - 0.45 * v.coke) - 0.00009 * v.blast**3


def oil_press(v, true):
    """Drift: the worm wears. The model lacks that, and that cooked seed slips back at the choke."""
    soft = exp(0.03 * (v.cooker - 100))
    slip = 0.1 * (1 + 0.6 * v.age) * soft * (v.pressure / 300) ** 2 if true else 0.08
    pushed = 300 * (v.speed / 30) ** 0.4 * (8 / v.gap) ** 0.8
    drained = 1.5 * (v.pressure / 300) ** 0.7 * (30 / v.speed) ** 0.6 * soft**0.3
    rubbed = 22 * (v.pressure / 300) * (v.speed / 30) * (1 + 2 * slip if true else 1)
    return {
        "pressure": (pushed / (1 + 0.5 * slip) - v.pressure) / 1.5,
        "seed": (v.speed / 3 / (1 + slip) - v.seed) / 1.5,
        "cake": (6 + 36 * exp(-drained) - v.cake) / 3,
        "barrel": (20 + 0.75 * v.cooker + rubbed - v.barrel) / 4,
    }


def pressing_margin(v):
    """Oil that stays in the cake fetches little. Steam and the drive cost."""
    earned = v.seed * (0.9 * (42 - v.cake) - 14 - 0.04 * (v.cooker - 80))
    return earned - 0.002 * v.pressure * v.speed


def ultraviolet(v, true):
    """The lamps' sleeves foul. The model lacks that, and that peroxide eats its own radicals."""
    light = (v.lamps / 70) * (1 / (1 + 0.3 * v.age) if true else 1)
    if true:
        radicals = 2.3 * v.peroxide / (6 + v.peroxide + 0.04 * v.peroxide**2)
    else:
        radicals = 0.3 + 0.095 * v.peroxide
    through = v.water / 100
    return {
        "dioxane": (through * (20 - v.dioxane) - 4 * light * radicals * v.dioxane) / 12,
        "residual": (through * (v.peroxide - v.residual) - 0.25 * light * v.residual) / 5,
    }


def treating_margin(v):
    """Water pays for pumps, lamps and peroxide, and for quenching what is left of it."""
    net = v.water * (2.2 - 0.02 * v.peroxide - 0.02 * v.residual - 0.0045 * v.water)
    return net - 0.3 * v.lamps - 0.005 * v.lamps**2


def pickling_line(v, true):
    """A long strip, so dead time. The model lacks that iron slows the acid, and that acid fumes."""
    bite = 3.0 * (v.acid / 100) ** 0.8 * exp(0.025 * (v.T - 75))
    bite *= 1.7 / (1 + (v.iron / 110) ** 2) if true else 1.15
    dissolved = 7 * v.speed * (1 - v.scale / 100)
    fumed = 0.9 * v.acid * exp(0.07 * (v.T - 75)) if true else 0
    return {
        "acid": (v.fresh * (220 - v.acid) - 1.1 * dissolved - fumed) / 45,
        "iron": (dissolved - v.fresh * v.iron) / 45,
        "T": (30 + 700 * v.steam / (100 + 0.4 * v.speed + 2 * v.fresh) - v.T) / 3,
        "scale": (100 * exp(-bite * 150 / v.speed) - v.scale) / 1.5,
    }


def pickling_margin(v):
    """Strip pays for steam and for roasting the spent acid. Stained strip is sold cheap."""
    return v.speed * (2.2 - 0.07 * v.scale - 0.002 * v.speed) - 5 * v.fresh - 7 * v.steam


def desalter(v, true):
    """The level integrates. The model lacks that hard mixing makes drops too fine to settle."""
    mixed = 1 - exp(-v.mixing / 0.6)
    carried = 0.2 + 0.045 * v.wash * v.mixing**2 if true else 0.3 + 0.01 * v.wash
    diluted = 1 / (1 + 2.2 * v.wash * mixed)
    return {
        "level": 1.2 * (v.wash + 0.5 - v.water - v.brine),
        "water": (carried - v.water) / 3,
        "salt": (200 * diluted * (0.6 + v.water) - v.salt) / 3.5,
    }


def desalting_margin(v):
    """Salt corrodes the column downstream, and the water in the crude must be boiled."""
    return 120 - 1.5 * v.salt - 20 * v.water - 2.2 * v.wash - 2 * v.mixing


def ammonia_loop(v, true):
    """The model lacks the equilibrium that hot gas nears, and the ammonia that comes round."""
    partial = (v.pressure / 150) * (1 - v.inerts / 100)
    kinetic = 17 * partial**1.5 * exp(0.012 * (v.inlet - 400)) * (400 / v.recycle) ** 0.5
    ceiling = 32 * partial * exp(-0.011 * (v.inlet - 400)) - 2.5
    gained = ceiling * (1 - exp(-kinetic / ceiling)) if true else 0.74 * kinetic
    return {
        "pressure": 1.2 * (v.makeup - v.purge - 2 * v.made),
        "inerts": (1.2 * v.makeup - v.purge * v.inerts) / 45,
        "made": (v.recycle * gained / 100 - v.made) / 0.8,
        "outlet": (v.inlet + 7 * gained - v.outlet) / 2,
    }


def synthesis_margin(v):
    """Ammonia pays for the gas and for both compressors. The purge is burnt as fuel."""
    compressing = 0.003 * v.makeup * v.pressure + 16 * (v.recycle / 400) ** 3
    return 9 * v.made + 0.8 * v.purge - 2.8 * v.makeup - compressing


def greenhouse(v, true):
    """The model lacks that leaves saturate with light and carbon, and wilt when the air is dry."""
    aired, light = 1 + v.vent, (150 + v.lamps) / 250
    if true:
        fixing = 2.7 / (1 + 0.9 / light + 0.8 * 700 / v.carbon)
        fixing *= exp(-(((v.T - 21 - 2 * light) / 11) ** 2) - ((v.humidity - 85) / 45) ** 2)
    else:
        fixing = light**0.7 * (v.carbon / 700) ** 0.45 * exp(-(((v.T - 25) / 14) ** 2))
    heating = v.pipes + 0.25 * (150 + v.lamps) - 4 * v.fog - (4 + 2 * aired) * (v.T - 8)
    wetting = 14 * v.fog + 45 * light * (1 + 0.04 * (v.T - 22) if true else 0.85)
    dew = 10 * exp(0.2 * (v.humidity - 88))
    return {
        "T": heating / 30,
        "carbon": (60 * v.dosing - 2 * v.growth - aired * (v.carbon - 420)) / 7,
        "humidity": (wetting - aired * (v.humidity - 50) - dew) / 7,
        "growth": (100 * fixing - v.growth) / 2,
    }


def growing_margin(v):
    """The crop pays for heat, light, carbon dioxide, fog and fans."""
    bought = 0.1 * v.pipes + 0.1 * v.lamps + 0.0003 * v.lamps**2 + 1.1 * v.dosing
    return 1.3 * v.growth - bought - 0.5 * v.fog**2 - 0.5 * v.vent**2


PLANTS = {
    "pipeline": Plant(
        pipeline,
        pumping_margin,
        inputs={
            "head1": (35, 40, 70),
            "head2": (35, 42, 70),
            "head3": (30, 50, 65),
            "head4": (30, 44, 65),
            "dose1": (1, 2, 25),
            "dose2": (1, 2, 25),
            "dose3": (1, 3, 25),
            "dose4": (1, 2, 25),
        },
        guesses={"flow": 105, "second": 50, "third": 50, "fourth": 55},
        spans={"flow": 60, "second": 80, "third": 80, "fourth": 60},
        limits={"second": (None, 72), "third": (None, 72), "fourth": (None, 72)},
        sample_time=0.9,
        settling=19,
    ),
    "engine": Plant(
        gas_engine,
        generating_margin,
        inputs={"gas": (1800, 1900, 3100), "air": (1.5, 1.62, 1.85), "spark": (12, 14, 28)},
        guesses={"power": 900, "nox": 400, "exhaust": 450},
        spans={"power": 500, "nox": 600, "exhaust": 140},
        limits={"nox": (None, 450)},
        sample_time=0.3,
        settling=17,
    ),
    "extraction": Plant(
        mixer_settler,
        extracting_margin,
        inputs={"solvent": (45, 52, 150), "stirring": (60, 68, 140)},
        guesses={"raffinate": 1.2, "loaded": 4.5, "haze": 30},
        spans={"raffinate": 1.6, "loaded": 5, "haze": 100},
        sample_time=1,
        settling=20,
    ),
    "cupola": Plant(
        cupola,
        melting_margin,
        inputs={"coke": (9, 14.5, 16), "blast": (50, 60, 100)},
        guesses={"iron": 1490, "melt": 18, "bed": 12},
        spans={"iron": 150, "melt": 14},
        limits={"iron": (1480, None)},
        sample_time=1.1,
        settling=20,
    ),
    "press": Plant(
        oil_press,
        pressing_margin,
        inputs={"speed": (18, 22, 45), "gap": (4.5, 10, 12), "cooker": (80, 95, 115)},
        guesses={"pressure": 300, "seed": 9, "cake": 14, "barrel": 115},
        spans={"pressure": 350, "seed": 7, "cake": 10, "barrel": 50},
        limits={"barrel": (None, 125)},
        sample_time=1,
        settling=14,
    ),
    "ultraviolet": Plant(
        ultraviolet,
        treating_margin,
        inputs={"water": (60, 70, 170), "lamps": (40, 80, 120), "peroxide": (3, 12, 20)},
        guesses={"dioxane": 4, "residual": 8},
        spans={"dioxane": 7, "residual": 15},
        limits={"dioxane": (None, 4)},
        sample_time=0.6,
        settling=14,
    ),
    "pickling": Plant(
        pickling_line,
        pickling_margin,
        inputs={"speed": (100, 115, 220), "fresh": (9, 16, 22), "steam": (9, 11, 17)},
        guesses={"acid": 120, "iron": 70, "T": 75, "scale": 3},
        spans={"acid": 100, "iron": 80, "T": 35, "scale": 12},
        sample_time=1,
        settling=15,
        dead_samples=4,
    ),
    "desalter": Plant(
        desalter,
        desalting_margin,
        inputs={"wash": (3, 3.6, 11), "mixing": (0.25, 0.35, 1.6), "brine": (1.5, 3.9, 12.5)},
        guesses={"level": 50, "water": 0.4, "salt": 20},
        spans={"level": 60, "water": 1, "salt": 35},
        limits={"level": (25, 75)},
        level=("level", "brine"),
        sample_time=0.8,
        settling=13,
    ),
    "ammonia": Plant(
        ammonia_loop,
        synthesis_margin,
        inputs={
            "makeup": (85, 92, 135),
            "purge": (5, 13, 16),
            "recycle": (300, 360, 560),
            "inlet": (375, 390, 440),
        },
        guesses={"pressure": 160, "inerts": 11, "made": 45, "outlet": 485},
        spans={"pressure": 150, "inerts": 22, "made": 28, "outlet": 90},
        limits={"pressure": (None, 185)},
        sample_time=1,
        settling=15,
    ),
    "greenhouse": Plant(
        greenhouse,
        growing_margin,
        inputs={
            "pipes": (10, 50, 140),
            "lamps": (0, 30, 220),
            "dosing": (4, 8, 30),
            "vent": (0.1, 1.5, 2.5),
            "fog": (0, 1, 4),
        },
        guesses={"T": 22, "carbon": 700, "humidity": 78, "growth": 90},
        spans={"T": 16, "carbon": 1200, "humidity": 40, "growth": 100},
        limits={"humidity": (None, 82)},
        sample_time=1,
        settling=15,
    ),
}
