"""An IDAES `CSTR` whose feed rate and heat duty are to be chosen."""

from typing import Any

import pyomo.environ as pyo

from pymamodels.flowsheets import saponification
from pymamodels.modeling.process import Process
from pymamodels.studies.study import Study

# In €/mol of ethanol, €/mol of ester fed, and €/J. The price of heat has doubled at the full duty.
_PRICES = {"product": 10.0, "feed": 6.0, "heat": 6e-7}
_FULL_DUTY = 2e5


def plant() -> Process:
    """The reactor with IDAES's own kinetics."""
    return _process(flowsheet())


def model() -> Process:
    """The reactor with a third of the rate and half the heat of reaction."""
    return _process(flowsheet(rate_factor=1 / 3, heat_factor=0.5))


def flowsheet(rate_factor: float = 1.0, heat_factor: float = 1.0) -> Any:
    """The Pyomo model, neither discretized nor initialized."""
    m = saponification.new_flowsheet("idaes_cstr", rate_factor, heat_factor)
    reactor = saponification.add_reactor(m.fs, "reactor", volume=1.5e-3)
    saponification.fix_feed(reactor.inlet, 1e-3, {"NaOH": 100, "EthylAcetate": 100})
    m.fs.price = pyo.Param(list(_PRICES), initialize=_PRICES, mutable=True)
    m.fs.profit = pyo.Expression(m.fs.time, rule=_profit)
    return m


def _profit(fs: Any, t: float) -> Any:
    inlet, outlet, duty = fs.reactor.inlet, fs.reactor.outlet, fs.reactor.heat_duty[t]
    sales = fs.price["product"] * outlet.flow_vol[t] * outlet.conc_mol_comp[t, "Ethanol"]
    feed = fs.price["feed"] * inlet.flow_vol[t] * inlet.conc_mol_comp[t, "EthylAcetate"]
    return sales - feed - fs.price["heat"] * duty * (1 + duty / _FULL_DUTY)


def _process(m: Any) -> Process:
    reactor = m.fs.reactor
    return Process(
        m,
        inputs={"flow": reactor.inlet.flow_vol, "duty": reactor.heat_duty},
        outputs={
            "ethanol": reactor.outlet.conc_mol_comp[:, "Ethanol"],
            "temperature": reactor.outlet.temperature,
        },
        profit=m.fs.profit,
        parameters={**saponification.reaction_parameters(m.fs), "price": m.fs.price},
        limits={"flow": (1e-3, 6e-3), "duty": (0, _FULL_DUTY)},
        start="steady",
        units={"profit": "€/s"},
    )


STUDY = Study(
    description="Offset-free economic MPC of an IDAES CSTR with wrong kinetics",
    plant=plant,
    schemes=saponification.schemes(model),
    sample_time=0.5,
    steps=120,
)
