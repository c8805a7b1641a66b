"""Ten plants that no design has seen: python -m benchmarks.plants.sealed

They are evidence only while nobody reads them or tunes on them. Their constants are made up.
The command takes the options of `benchmarks.plants.lives`.
"""

from pyomo.environ import exp, log

from benchmarks.plants import lives
from benchmarks.plants.plant import Hooks, Plant

PRICE = ("price", (1.0, 1.4, 0.7, 1.2))


def fodder_yeast(v, true):
    """A chemostat. The model grows too fast and has no upkeep, so its optimum washes out."""
    growth = v.vigour * (
        0.33 * v.sugar / (1.6 + v.sugar) if true else 0.58 * v.sugar / (2.5 + v.sugar)
    )
    upkeep = 0.04 * v.sugar / (0.1 + v.sugar) if true else 0
    return {
        "cells": growth * v.cells + v.dilution * (0.02 - v.cells),
        "sugar": v.dilution * (v.strength * v.molasses - v.sugar) - (2 * growth + upkeep) * v.cells,
    }


def yeast_margin(v):
    """Yeast pays for molasses and for the waste water."""
    return 100 * v.dilution * (v.cells - 0.16 * v.price * v.molasses - 2.5)


def scrubber(v, true):
    """Flue gas meets limestone slurry. The model lacks that sulphite blinds the stone."""
    blinded = 1.5 + v.sulphite if true else 2
    sprayed = 0.66 * v.slurry**0.75 if true else 0.215 * v.slurry
    slip = v.inlet * exp(-v.nozzles * sprayed * v.carbonate / (v.carbonate + blinded))
    rates = {"carbonate": (2 * v.excess - v.carbonate) / 18, "dioxide": (slip - v.dioxide) / 6}
    if true:
        rates["sulphite"] = ((v.inlet - slip) / 1000 * 12 / v.slurry - v.sulphite) / 25
    return rates


def scrubbing_margin(v):
    """A fixed fee pays for the pumps, the stone and a levy on what slips through."""
    return 900 - v.price * (8 * v.slurry + 0.9 * v.slurry**2) - 9 * v.excess - 0.15 * v.dioxide


def geothermal(v, true):
    """A Rankine cycle on brine. The model lacks the preheater and the turbine's design point."""
    boiled = v.exchanger * 0.85 * (v.brine - 8 - v.boiling)
    cooling = boiled * (1 + 0.0065 * (v.boiling - 30)) if true else 1.1 * boiled
    turbine = 0.72 * (1 - ((v.boiling - 110) / 90) ** 2) if true else 0.7
    sink = 35 if true else 15
    output = 420 * cooling * turbine * (v.boiling - sink) / (v.boiling + 273)
    return {
        "power": (output - v.power) / 4,
        "reinjection": (v.brine - cooling - v.reinjection) / 7,
    }


def geothermal_margin(v):
    """Cool brine needs an inhibitor against silica."""
    return 0.09 * v.price * v.power - 0.4 * (160 - v.reinjection)


def biscuit_oven(v, true):
    """A long band, so dead time. The model lacks the crust, and that dry biscuits brown faster."""
    crust = 1 / (1 + exp((v.front - 270) / 25)) if true else 1
    drying = (0.0075 * crust * (v.front - 100) + 0.0085 * (v.back - 100)) / v.speed
    browning = 20 * exp((v.back - 200) / 45 + (v.front - 215) / 110) / v.speed
    return {
        "moisture": (1 + v.dough * exp(-1.25 * v.burners * drying) - v.moisture) / 5,
        "colour": (browning * (2 / (1 + v.moisture / 3) if true else 0.8) - v.colour) / 4,
    }


def baking_margin(v):
    """Biscuits are sold by weight, and pay for gas."""
    gas = 0.006 * ((v.front - 100) ** 2 + (v.back - 100) ** 2)
    return v.speed * (480 + 5 * v.moisture) - v.price * gas


def roaster(v, true):
    """Zinc ore in a fluid bed. Inverse response: wet ore cools it before it burns.

    The model burns the ore at once, and lacks that the calcine stays raw when oxygen is short.
    """
    burnt = 1.5 * v.charge * (v.air / 40) ** 0.5 if true else v.ore
    carried = (1.45 * v.air + 0.8 * v.ore) * (v.bed - 30) + 1100 * v.ore + 4300 * v.spray
    coils = v.coils * (7 if true else 13) * (v.bed - 250)
    short = exp(7 * (burnt / v.air - 0.5)) if true else 0.9
    raw = 0.3 * exp((930 - v.bed) / 110) * v.ore / 20 * short
    rates = {
        "bed": (v.grade * 4900 * burnt - carried - coils) / 28,
        "sulphide": (raw - v.sulphide) / 0.4,
    }
    return rates | {"charge": v.ore - burnt} if true else rates


def roasting_margin(v):
    """Calcine pays for the blower, and for drying the spray out of the gas."""
    blower = 330 * v.price * (v.air / 40) ** 3
    return v.ore * (75 - 20 * v.sulphide) - blower - 12 * v.spray - 14 * v.spray**2


def hydrotreater(v, true):
    """Diesel. The model lacks that cracked stock holds stubborn sulphur, and that H₂S inhibits."""
    feed = v.straight + v.cracked
    share = v.cracked / feed
    uptake = (14 + (75 if true else 50) * share) * (v.pressure / 60) ** (0.6 if true else 0.2)
    swept = 1.5 * v.gas / (v.gas + 165) if true else (v.gas / 330) ** 0.1
    heat = exp(((v.inlet + v.outlet) / 2 - 355) / 28)
    severity = v.activity * heat * swept * (v.pressure / 60) ** 0.9 * 170 / feed
    left = v.sourness * (5 * (1 + 4 * share) if true else 6 * (1 + share)) / severity**1.3
    return {
        "outlet": (v.inlet + uptake * 1500 / (1170 + v.gas) - v.outlet) / 0.5,
        "sulphur": (left - v.sulphur) / 0.7,
        "hydrogen": (0.02 * uptake * feed - v.hydrogen) / 0.3,
    }


def treating_margin(v):
    """Each stock grows dearer as more is drawn. Hydrogen, fuel and both compressors cost."""
    stocks = v.straight * (16 - 0.022 * v.straight) + v.cracked * (34 - 0.16 * v.cracked)
    running = 0.03 * (v.inlet - 300) + 0.9 * (v.gas / 330) ** 2 + 1.6 * (v.pressure / 60) ** 3
    return stocks - 4 * v.price * v.hydrogen - running * (v.straight + v.cracked)


def whey_flux(v, true):
    """The model lacks the gel that caps the flux, and the sweep that thins it."""
    clean = v.membrane * 14 * v.pressure
    if not true:
        return {"permeate": 0.3 * clean * (v.sweep / 2.5) ** 0.2 / (1 + v.protein / 150)}
    gel = 9 * v.sweep**0.8 * log(300 / v.protein)
    return {"permeate": 0.4 * clean * gel / (clean + gel)}


def ultrafilter(v, true):
    """A feed-and-bleed loop that concentrates whey."""
    leak = 0.01 * v.protein * v.permeate if true else 0
    return {"protein": (v.whey * (v.permeate + v.bleed) - v.bleed * v.protein - leak) / 1.2}


def filtering_margin(v):
    """Concentrate pays for the pumps, and for the water that the dryer must remove."""
    pumps = 0.3 * v.sweep**3 + 1.1 * v.pressure**2
    return v.bleed * (1.2 * v.protein - 6) - v.price * pumps


def pot_laws(v, true):
    """The model lacks that metal redissolves in a hot bath and across a narrow gap."""
    bath = 0.00095 * v.gap * (1 + 0.02 * (v.fluoride - 10))
    lost = 0.0012 * (v.bath - 960) + 0.03 * exp((4 - v.gap) / 0.4) if true else 0.015
    return {
        "voltage": 1.8 + v.current * (0.0032 * v.cathode + bath),
        "metal": 0.3356 * v.current * (0.955 + 0.005 * (v.fluoride - 10) - lost),
    }


def smelting_pot(v, true):
    """An aluminium cell. The model lacks the frozen ledge, and runs three spans too cold."""
    heat = v.current * (v.voltage - 0.48) - 4.9 * v.metal
    lost = 620 + (8 * (v.bath - 960) if true else 5.5 * (v.bath - 880))
    return {"bath": (heat - v.cover * lost) / 60}


def smelting_margin(v):
    """Metal pays for power, and for the fluoride that fumes off."""
    return 1.6 * v.metal - 0.055 * v.price * v.voltage * v.current - 0.15 * (v.fluoride - 8) ** 2


def fish_farm(v, true):
    """A recirculating tank. The model lacks that the filter saturates, and that fish get sated."""
    breath = v.oxygen / (v.oxygen + 0.8)
    passes = 3800 * v.biofilm / v.flow * breath / (1 + v.ammonia / 3)
    caught = 1 - exp(-passes) if true else 0.65
    dissolved = 1000 * v.dosing * (1 - v.oxygen / 28 if true else 0.8)
    aired = 0.6 * v.flow * (9 - v.oxygen)
    gained = (1.25 - v.feed / 350) / (1 + (v.ammonia / 6) ** 2) if true else 1.0
    return {
        "ammonia": (30 * v.warmth * v.feed - (caught * v.flow + 60) * v.ammonia) / 3000,
        "oxygen": (dissolved + aired - 400 * v.warmth * v.feed * breath) / 6000,
        "growth": (v.feed * gained * breath - v.growth) / 1.5,
    }


def farming_margin(v):
    """Fish pay for feed, oxygen and pumping."""
    return 4.5 * v.growth - 1.4 * v.feed - 0.8 * v.dosing - 1.3 * v.price * (v.flow / 1000) ** 3


def biodiesel(v, true):
    """A reactor and a settler. The model lacks the back reaction, and that soap takes catalyst."""
    soap = 3 * v.acidity * v.catalyst * exp((v.heat - 55) / 14) if true else 3.6 * v.catalyst
    active = v.catalyst / (1 + soap / 12) if true else 0.9 * v.catalyst
    rate = 40 * v.mixing * active * exp((v.heat - 55) / 20) * (v.methanol / 7) ** 0.5
    balanced = 0.7 * (7 / v.methanol) ** 2 if true else 0
    return {
        "unreacted": v.oil / 10 * (100 - v.unreacted) - rate * (v.unreacted - balanced),
        "glycerides": v.oil / 7 * (v.unreacted - v.glycerides),
        "soap": v.oil / 9 * (soap - v.soap),
    }


def ester_margin(v):
    """Ester pays for catalyst and for distilling methanol. Soap loses it, and oil grows scarce."""
    costs = 18 * v.catalyst + 4 * v.price * v.methanol + 0.3 * (v.heat - 40) + 3 * v.soap
    return v.oil * (165 - 4 * v.oil - costs - 4 * v.glycerides)


CASES = [
    Plant(
        fodder_yeast,
        yeast_margin,
        inputs={"dilution": (0.08, 0.16, 0.5), "molasses": (15, 26.0, 45)},
        guesses={"cells": 11.0, "sugar": 2.0},
        spans={"cells": 12, "sugar": 15},
        sample_time=1.4,
        settling=16,
        limits={"cells": (None, 15)},
        conditions={"vigour": 1.0, "strength": 1.0, "price": 1.0},
        hooks=Hooks(("vigour", 0.9), ("strength", 0.025), ("strength", 0.01), PRICE),
    ),
    Plant(
        scrubber,
        scrubbing_margin,
        inputs={"slurry": (7, 15.0, 19), "excess": (2, 11.0, 16)},
        guesses={"carbonate": 20.0, "dioxide": 100.0, "sulphite": 3.0},
        spans={"dioxide": 250, "carbonate": 25},
        sample_time=5.0,
        settling=12,
        limits={"dioxide": (None, 200)},
        conditions={"nozzles": 1.0, "inlet": 3000.0, "price": 1.0},
        hooks=Hooks(("nozzles", 0.88), ("inlet", 100.0), ("inlet", 35.0), PRICE),
    ),
    Plant(
        geothermal,
        geothermal_margin,
        inputs={"boiling": (70, 128.0, 135)},
        guesses={"power": 2500.0, "reinjection": 100.0},
        spans={"power": 1500, "reinjection": 50},
        sample_time=2.0,
        settling=11,
        limits={"reinjection": (85, None)},
        conditions={"exchanger": 1.0, "brine": 160.0, "price": 1.0},
        hooks=Hooks(("exchanger", 0.85), ("brine", 1.5), ("brine", 0.5), PRICE),
    ),
    Plant(
        biscuit_oven,
        baking_margin,
        inputs={"speed": (0.6, 0.7, 1.5), "front": (180, 200.0, 270), "back": (160, 185.0, 250)},
        guesses={"moisture": 3.0, "colour": 20.0},
        spans={"moisture": 4, "colour": 30},
        sample_time=1.5,
        settling=14,
        limits={"moisture": (None, 4), "colour": (None, 30)},
        dead_samples=2,
        conditions={"burners": 1.0, "dough": 20.0, "price": 1.0},
        hooks=Hooks(("burners", 0.9), ("dough", 1.0), ("dough", 0.35), PRICE),
    ),
    Plant(
        roaster,
        roasting_margin,
        inputs={"ore": (16, 17.5, 28), "air": (32, 38.0, 54), "spray": (0, 0.8, 4)},
        guesses={"bed": 930.0, "sulphide": 0.3, "charge": 13.0},
        spans={"bed": 200, "sulphide": 0.6},
        sample_time=0.2,
        settling=15,
        limits={"bed": (None, 970), "sulphide": (None, 0.45)},
        conditions={"coils": 1.0, "grade": 1.0, "price": 1.0},
        hooks=Hooks(("coils", 0.6), ("grade", 0.005), ("grade", 0.0018), PRICE),
    ),
    Plant(
        hydrotreater,
        treating_margin,
        inputs={
            "straight": (110, 140.0, 240),
            "cracked": (0, 12.0, 60),
            "inlet": (325, 346.0, 370),
            "pressure": (45, 60.0, 75),
            "gas": (200, 380.0, 550),
        },
        guesses={"outlet": 365.0, "sulphur": 7.0, "hydrogen": 60.0},
        spans={"outlet": 45, "sulphur": 12, "hydrogen": 80},
        sample_time=0.25,
        settling=11,
        limits={"sulphur": (None, 10), "outlet": (None, 380)},
        conditions={"activity": 1.0, "sourness": 1.0, "price": 1.0},
        hooks=Hooks(("activity", 0.8), ("sourness", 0.045), ("sourness", 0.015), PRICE),
    ),
    Plant(
        ultrafilter,
        filtering_margin,
        inputs={"pressure": (1, 2.0, 5.5), "sweep": (1.5, 2.4, 5), "bleed": (0.8, 1.1, 4.2)},
        guesses={"protein": 45.0},
        spans={"protein": 40, "permeate": 12},
        sample_time=0.1,
        settling=10,
        limits={"protein": (38, None)},
        laws=whey_flux,
        conditions={"membrane": 1.0, "whey": 8.0, "price": 1.0},
        hooks=Hooks(("membrane", 0.8), ("whey", 0.35), ("whey", 0.12), PRICE),
    ),
    Plant(
        smelting_pot,
        smelting_margin,
        inputs={"current": (270, 278.0, 360), "gap": (3.6, 5.2, 5.5), "fluoride": (8, 9.0, 13)},
        guesses={"bath": 960.0},
        spans={"bath": 26, "voltage": 0.8, "metal": 22},
        sample_time=2.0,
        settling=12,
        limits={"bath": (None, 968)},
        laws=pot_laws,
        conditions={"cathode": 1.0, "cover": 1.0, "price": 1.0},
        hooks=Hooks(("cathode", 1.1), ("cover", 0.012), ("cover", 0.004), PRICE),
    ),
    Plant(
        fish_farm,
        farming_margin,
        inputs={"feed": (35, 45.0, 130), "flow": (1500, 2300.0, 4500), "dosing": (15, 30.0, 75)},
        guesses={"ammonia": 1.0, "oxygen": 9.0, "growth": 50.0},
        spans={"ammonia": 1.8, "oxygen": 8, "growth": 50},
        sample_time=0.5,
        settling=17,
        limits={"ammonia": (None, 1.7), "oxygen": (7, None)},
        conditions={"biofilm": 1.0, "warmth": 1.0, "price": 1.0},
        hooks=Hooks(("biofilm", 0.8), ("warmth", 0.025), ("warmth", 0.009), PRICE),
    ),
    Plant(
        biodiesel,
        ester_margin,
        inputs={
            "oil": (4, 5.0, 11),
            "methanol": (4, 8.0, 11),
            "catalyst": (0.5, 1.0, 1.7),
            "heat": (45, 54.0, 68),
        },
        guesses={"unreacted": 2.0, "glycerides": 2.0, "soap": 3.0},
        spans={"glycerides": 2.5, "soap": 5},
        sample_time=0.4,
        settling=9,
        limits={"glycerides": (None, 2.6), "soap": (None, 5)},
        conditions={"mixing": 1.0, "acidity": 1.0, "price": 1.0},
        hooks=Hooks(("mixing", 0.8), ("acidity", 0.04), ("acidity", 0.014), PRICE),
    ),
]
PLANTS = {f"sealed{number}": plant for number, plant in enumerate(CASES, 1)}

if __name__ == "__main__":
    lives.main(PLANTS, lives=["still"], length=30)
