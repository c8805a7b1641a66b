"""An IDAES flowsheet of four units joined by `Arc`s: a mixer, a heater and two reactors."""

from itertools import pairwise
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc

from pymamodels.flowsheets import saponification
from pymamodels.modeling.process import Process
from pymamodels.studies.study import Study

# In €/mol of ethanol, €/mol of ester and of NaOH fed, and €/J.
_PRICES = {"product": 10.0, "ester": 4.0, "caustic": 2.0, "heat": 8e-7}


def plant() -> Process:
    """The flowsheet with IDAES's own kinetics."""
    return _process(flowsheet())


def model() -> Process:
    """The flowsheet with a third of the rate and half the heat of reaction."""
    return _process(flowsheet(rate_factor=1 / 3, heat_factor=0.5))


def flowsheet(rate_factor: float = 1.0, heat_factor: float = 1.0) -> Any:
    """The Pyomo model, not discretized, not initialized, and with its `Arc`s unexpanded."""
    from idaes.models.unit_models import Heater, Mixer

    m = saponification.new_flowsheet("idaes_train", rate_factor, heat_factor)
    fs = m.fs
    fs.mixer = Mixer(property_package=fs.properties, inlet_list=["ester", "caustic"], dynamic=False)
    fs.heater = Heater(property_package=fs.properties, dynamic=False, has_holdup=False)
    first = saponification.add_reactor(fs, "first", volume=1e-3)
    second = saponification.add_reactor(fs, "second", volume=1e-3)
    for source, sink in pairwise([fs.mixer, fs.heater, first, second]):
        fs.add_component(f"to_{sink.local_name}", Arc(source=source.outlet, destination=sink.inlet))
    saponification.fix_feed(fs.mixer.ester, 2e-3, {"EthylAcetate": 50})
    saponification.fix_feed(fs.mixer.caustic, 4e-4, {"NaOH": 200})
    fs.heater.heat_duty.fix(0)
    fs.price = pyo.Param(list(_PRICES), initialize=_PRICES, mutable=True)
    fs.profit = pyo.Expression(fs.time, rule=_profit)
    return m


def _profit(fs: Any, t: float) -> Any:
    def flow(port: Any, species: str) -> Any:
        return port.flow_vol[t] * port.conc_mol_comp[t, species]

    return (
        fs.price["product"] * flow(fs.second.outlet, "Ethanol")
        - fs.price["ester"] * flow(fs.mixer.ester, "EthylAcetate")
        - fs.price["caustic"] * flow(fs.mixer.caustic, "NaOH")
        - fs.price["heat"] * fs.heater.heat_duty[t]
    )


def _process(m: Any) -> Process:
    fs = m.fs
    return Process(
        m,
        inputs={"caustic": fs.mixer.caustic.flow_vol, "duty": fs.heater.heat_duty},
        outputs={
            "ethanol": fs.second.outlet.conc_mol_comp[:, "Ethanol"],
            "temperature": fs.second.outlet.temperature,
        },
        profit=fs.profit,
        parameters={**saponification.reaction_parameters(fs), "price": fs.price},
        limits={"caustic": (3e-4, 1.2e-3), "duty": (0, 1.5e5)},
        start="steady",
        units={"profit": "€/s"},
    )


STUDY = Study(
    description="Offset-free economic MPC of an IDAES mixer, heater and two reactors in series",
    plant=plant,
    schemes=saponification.schemes(model),
    sample_time=0.5,
    steps=120,
)
