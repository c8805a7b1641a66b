"""The plants that were at hand while the defaults were chosen. Their constants are made up."""

from pyomo.environ import exp

from benchmarks.plants.plant import Plant

WELLS, BRANCHES = range(10), range(3)


def boiler(v, true):
    """Inverse response: more fuel first cools the steam. The model knows neither that nor soot."""
    heat = v.fuel * (0.93 - 0.25 * (v.air - 1) - (0.5 * exp(-14 * (v.air - 1)) if true else 0))
    heat *= 1 - (0.012 if true else 0.004) * v.fuel
    warm = 380 + 14 * v.fuel + 90 * (v.air - 1)
    if not true:
        return {"steam": (13 * heat - v.steam) / 4, "T": (warm - 12 - v.T) / 5}
    swell = 25 * (v.fuel - v.fired)
    return {
        "steam": (13 * heat - v.steam) / 4,
        "fired": (v.fuel - v.fired) / 3,
        "T": (warm - swell - v.T) / 4,
    }


def quick_reactor(v, true):
    """A → B → C with a jacket. The plant is three times as quick, and B decays sooner."""
    pace, first, second = (3.0, 1.0, 0.30) if true else (1.0, 1.3, 0.12)
    making = first * exp(0.035 * (v.T - 80)) * v.A
    losing = second * exp((0.07 if true else 0.05) * (v.T - 80)) * v.B
    return {
        "A": pace * (v.flow * (1 - v.A) - making),
        "B": pace * (making - losing - v.flow * v.B),
        "T": pace * (2 * (v.jacket - v.T) + v.flow * (40 - v.T) + 25 * making),
    }


def slow_dryer(v, true):
    """The plant is three times as slow, dries less well and loses heat."""
    lag, transfer, loss = (30.0, 0.8, 0.1) if true else (10.0, 1.0, 0.0)
    drying = transfer * (v.hot - 40) / 40 * v.fan**0.6 * 10 / v.feed
    outlet = 30 + (v.hot - 30) * (1 - loss) * v.fan / (v.fan + 0.09 * v.feed)
    return {
        "moisture": (30 * exp(-0.6 * drying) - v.moisture) / lag,
        "outlet": (outlet - v.outlet) / lag,
    }


def fouling_exchangers(v, true):
    """Three preheaters in parallel. The first fouls by a third, and the model has them alike."""
    areas = (60 * (1 - 0.33 * v.age), 25, 110) if true else (60, 60, 60)
    flows, hot = (v.first, v.second, 100 - v.first - v.second), (220, 260, 190)
    ends = [hot[i] - (hot[i] - 60) * exp(-0.6 * areas[i] / flows[i]) for i in BRANCHES]
    return {f"T{i}": (ends[i] - getattr(v, f"T{i}")) / (3 + i) for i in BRANCHES}


def ageing_catalyst(v, true):
    """Drift: the catalyst loses a fifth of its activity, and the model underrates cracking."""
    activity = 0.9 - 0.18 * v.age if true else 1.0
    rate = 30 * activity * exp(0.03 * (v.T - 350))
    cracked = (4 if true else 2) * exp((0.05 if true else 0.03) * (v.T - 350))
    return {
        "conversion": (rate * (1 - v.conversion) - v.feed * v.conversion) / 200,
        "gas": (cracked * 20 / v.feed - v.gas) / 4,
    }


def ten_wells(v, true):
    """Ten gas-lifted wells with a limit on their water. Each lift curve of the model is wrong."""
    rates, water = {}, 0
    for i in WELLS:
        gas, half = getattr(v, f"gas{i}"), 0.6 + 0.3 * (7 * i % 10) if true else 1.5
        oil = (14 + i) * gas / (half + gas) - (0.12 if true else 0.05) * gas**2
        rates[f"oil{i}"] = (oil - getattr(v, f"oil{i}")) / (3 + 0.2 * i)
        water += (0.2 + 0.06 * (3 * i % 10) if true else 0.4) * oil
    return rates | {"water": (water - v.water) / 4}


PLANTS = {
    "boiler": Plant(
        boiler,
        lambda v: 10 * v.steam - 78 * v.fuel,
        inputs={"fuel": (4, 6, 14), "air": (1.02, 1.4, 1.5)},
        guesses={"steam": 60, "fired": 6, "T": 500},
        spans={"steam": 60, "T": 100},
        limits={"T": (None, 530)},
        sample_time=1,
        settling=18,
    ),
    "quick": Plant(
        quick_reactor,
        lambda v: v.flow * (100 * v.B - 25),
        inputs={"flow": (0.2, 0.4, 2.5), "jacket": (60, 70, 130)},
        guesses={"A": 0.4, "B": 0.4, "T": 70},
        spans={"A": 0.5, "B": 0.3, "T": 40},
        limits={"T": (None, 90)},
        sample_time=0.08,
        settling=12,
    ),
    "slow": Plant(
        slow_dryer,
        lambda v: 30 * v.feed - 0.6 * v.fan * (v.hot - 20) - 15 * v.fan**3,
        inputs={"feed": (5, 7, 20), "hot": (100, 150, 200), "fan": (0.5, 1.0, 2.0)},
        guesses={"moisture": 8, "outlet": 80},
        spans={"moisture": 12, "outlet": 50},
        limits={"moisture": (None, 8), "outlet": (None, 105)},
        sample_time=4,
        settling=22,
    ),
    "fouling": Plant(
        fouling_exchangers,
        lambda v: v.first * v.T0 + v.second * v.T1 + (100 - v.first - v.second) * v.T2 - 12000,
        inputs={"first": (10, 15, 45), "second": (8, 42, 45)},
        guesses={f"T{i}": 150 for i in BRANCHES},
        spans={f"T{i}": 50 for i in BRANCHES},
        sample_time=1,
        settling=15,
    ),
    "drift": Plant(
        ageing_catalyst,
        lambda v: v.feed * (50 * v.conversion - 14 - 1.2 * v.gas),
        inputs={"feed": (10, 12, 40), "T": (330, 345, 390)},
        guesses={"conversion": 0.6, "gas": 4},
        spans={"conversion": 0.3, "gas": 10},
        limits={"conversion": (0.55, None)},
        sample_time=1,
        settling=14,
    ),
    "wells": Plant(
        ten_wells,
        lambda v: sum(getattr(v, f"oil{i}") - 1.2 * getattr(v, f"gas{i}") for i in WELLS),
        inputs={f"gas{i}": (0.3, 0.8, 5) for i in WELLS},
        guesses={f"oil{i}": 8 for i in WELLS} | {"water": 30},
        spans={f"oil{i}": 10 for i in WELLS} | {"water": 30},
        limits={"water": (None, 44)},
        sample_time=1,
        settling=15,
    ),
}
