"""Three plants from the literature, with the hooks for their lives."""

from pyomo.environ import exp, log

from benchmarks.plants.plant import Hooks, Plant


def photobioreactor(v, true):
    """Algae make phycocyanin. The model lacks that they shade each other, and that glare harms.

    The kinetics are those of del Rio-Chanona et al. (2015), as PC-Gym has them, in hours, g/L and
    mg/L of nitrate. The overflow, the seeded feed, the shading, the decay and prices are made up.
    """
    lit = v.glass * v.light / (1 + 0.35 * v.biomass if true else 1.6)
    glare = lit**2 if true else 0
    fed = v.nitrate / (393.1 + v.nitrate)
    growth = (0.8 if true else 0.7) * 0.0572 * v.vigour * fed * lit / (178.9 + lit + glare / 447.1)
    made = 0.00016 * v.biomass * lit / (23.51 + lit + glare / 800)
    return {
        "biomass": v.dilution * (0.1 - v.biomass) + (growth - 0.0015) * v.biomass,
        "nitrate": v.dilution * (v.feed - v.nitrate) - 504.5 * growth * v.biomass,
        "pigment": made - v.dilution * v.pigment - 0.281 * v.pigment / (16.89 + v.nitrate),
    }


def harvest_margin(v):
    """The overflow's worth pays for nitrate and for the lamps."""
    worth = 1.5 + v.biomass + 70 * v.pigment - 0.0025 * v.feed
    return 1000 * v.dilution * worth - 0.03 * v.power * v.light


def reactors_and_flash(v, true):
    """A → B → C with a recycle. The model is too active, makes C from A, and splits too sharply.

    Kinetics, volumes and volatilities are those of Liu, Muñoz de la Peña and Christofides (2009),
    in hours and m³. The temperature loops, the dirty second feed and the prices are made up.
    """

    def reactions(a, c, temperature):
        """The rates at which A goes and C comes."""
        k1 = 3600 * 2770 * exp(-6014 / temperature)
        k2 = 3600 * 2500 * exp(-7217 / temperature)
        formed = k2 * (1 - a - c) if true else 1.5 * k2 * a
        return v.activity * k1 * a if true else 1.25 * k1 * a + formed, formed

    lifted_a, lifted_c = (3.5 if true else 4.5) * v.a3, 0.5 * v.c3
    lifted = lifted_a + lifted_c + 1 - v.a3 - v.c3
    top_a, top_c = lifted_a / lifted, lifted_c / lifted
    used1, formed1 = reactions(v.a1, v.c1, v.temperature1)
    used2, formed2 = reactions(v.a2, v.c2, v.temperature2)
    between = v.feed1 + v.recycle
    return {
        "temperature1": 25 * (v.setpoint1 - v.temperature1),
        "temperature2": 25 * (v.setpoint2 - v.temperature2),
        "a1": v.feed1 * (1 - v.impurity) + v.recycle * top_a - between * v.a1 - used1,
        "c1": v.feed1 * v.impurity + v.recycle * top_c - between * v.c1 + formed1,
        "a2": 2 * (between * (v.a1 - v.a2) + v.feed2 * (0.94 - v.a2)) - used2,
        "c2": 2 * (between * (v.c1 - v.c2) + v.feed2 * (0.06 - v.c2)) + formed2,
        "a3": (between + v.feed2) * (v.a2 - v.a3) + v.recycle * (v.a3 - top_a),
        "c3": (between + v.feed2) * (v.c2 - v.c3) + v.recycle * (v.c3 - top_c),
    }


def flash_margin(v):
    """B pays for both feeds, and for the steam that boils the recycle and heats the reactors."""
    price = 100 * (1 - v.a3 - v.c3)
    heat = 0.04 * v.recycle**2 + 0.01 * ((v.setpoint1 - 410) ** 2 + (v.setpoint2 - 410) ** 2)
    return v.feed1 * (price - 54) + v.feed2 * (price - 50) - v.steam * heat


def air_flow(v):
    """In mol/s."""
    return v.air * 0.384 * v.current / (4 * 96.485 * 0.21)


def stack_laws(v, true):
    """The model lacks that a cool stack has more resistance, and that cells starve of fuel."""
    activities = (2 / v.spent - 1) * (0.21 - 0.21 / v.air) ** 0.5
    nernst = 1.18 - 2.3e-4 * (v.temperature - 298) + 4.31e-5 * v.temperature * log(activities)
    cold = 1.6 * exp(6000 / v.temperature - 6000 / 1150) if true else 1.3
    starving = 2e-5 / (1 - v.spent) if true else 0
    flow = air_flow(v)
    return {
        "voltage": nernst - v.current * (0.126 / 384 * v.ageing * cold + starving),
        "blower": flow * (0.2 + 0.012 * flow**2 if true else 0.75),
    }


def stack(v, true):
    """384 solid-oxide cells, run against limits as in Marchetti et al. (2011).

    Units are minutes, kW and K. The count of cells, the standard potential and the resistance are
    recalled from Padullés, Ault and McDonald (2000), unchecked. The other figures are made up.
    """
    released = 0.384 * v.current * (1.25 - v.voltage)
    blown = 0.033 * air_flow(v) * (v.temperature - v.inlet)
    lost = (0.03 if true else 0.024) * (v.temperature - 300)
    return {"temperature": (released - blown - lost) / 4.5, "spent": (v.use - v.spent) / 1.3}


PLANTS = {
    "algae": Plant(
        photobioreactor,
        harvest_margin,
        inputs={
            "light": (120, 260.0, 400),
            "dilution": (0.003, 0.007, 0.012),
            "feed": (800, 1800.0, 3000),
        },
        guesses={"biomass": 2.3, "nitrate": 400.0, "pigment": 0.04},
        spans={"biomass": 4.0, "nitrate": 1000, "pigment": 0.08},
        sample_time=36.0,
        settling=14,
        limits={"nitrate": (None, 800)},
        conditions={"glass": 1.0, "vigour": 1.0, "power": 1.0},
        hooks=Hooks(
            ("glass", 0.75), ("vigour", 0.05), ("vigour", 0.025), ("power", (1.0, 1.6, 0.6, 1.3))
        ),
    ),
    "flash": Plant(
        reactors_and_flash,
        flash_margin,
        inputs={
            "feed1": (3, 7.0, 16),
            "feed2": (0, 1.5, 8),
            "recycle": (10, 35.0, 70),
            "setpoint1": (420, 435.0, 480),
            "setpoint2": (420, 435.0, 480),
        },
        guesses={"temperature1": 435.0, "temperature2": 435.0}
        | {"a1": 0.5, "c1": 0.02, "a2": 0.45, "c2": 0.03, "a3": 0.25, "c3": 0.05},
        spans={"a1": 0.5, "a3": 0.5, "c3": 0.15},
        sample_time=0.025,
        settling=12,
        limits={"c3": (None, 0.087)},
        conditions={"activity": 1.0, "impurity": 0.01, "steam": 1.0},
        hooks=Hooks(
            ("activity", 0.75),
            ("impurity", 0.008),
            ("impurity", 0.0025),
            ("steam", (1.0, 1.6, 0.6, 1.3)),
        ),
    ),
    "fuel_cell": Plant(
        stack,
        lambda v: 0.384 * v.current * (v.voltage - 1.25 * v.gas / v.use) - v.blower,
        inputs={"current": (150, 230.0, 400), "use": (0.6, 0.74, 0.9), "air": (3, 5.0, 9)},
        guesses={"temperature": 1070.0, "spent": 0.74},
        spans={"voltage": 0.25, "temperature": 150, "blower": 15},
        sample_time=4.5,
        settling=12,
        limits={"voltage": (0.68, None), "temperature": (None, 1150)},
        laws=stack_laws,
        conditions={"ageing": 1.0, "inlet": 950.0, "gas": 0.3},
        hooks=Hooks(
            ("ageing", 1.2), ("inlet", 8.0), ("inlet", 2.8), ("gas", (0.3, 0.42, 0.22, 0.36))
        ),
    ),
}
