"""What the IDAES studies share: ethyl acetate + NaOH → sodium acetate + ethanol, in water."""

from collections.abc import Callable, Mapping
from typing import Any

import pyomo.environ as pyo

from pymamodels.flowsheets.offset_free_schemes import offset_free_schemes
from pymamodels.loop.controller import Controller
from pymamodels.modeling.process import Process
from pymamodels.studies.study import Setup

_WATER = 55388.0


def new_flowsheet(name: str, rate_factor: float, heat_factor: float) -> Any:
    """A model with the dynamic flowsheet `fs`; the factors change IDAES's reaction."""
    # IDAES takes seconds to import, which no other study should wait for.
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo

    m = pyo.ConcreteModel(name=name)
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, 1], time_units=pyo.units.s)
    fs.properties = saponification_thermo.SaponificationParameterBlock()
    fs.reactions = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.properties
    )
    fs.reactions.arrhenius.set_value(rate_factor * fs.reactions.arrhenius.value)
    fs.reactions.dh_rxn["R1"].set_value(heat_factor * fs.reactions.dh_rxn["R1"].value)
    return m


def add_reactor(fs: Any, name: str, volume: float) -> Any:
    """Add a CSTR of `volume` m³, with its duty fixed at zero."""
    from idaes.models.unit_models import CSTR

    reactor = CSTR(
        property_package=fs.properties,
        reaction_package=fs.reactions,
        has_heat_transfer=True,
        has_heat_of_reaction=True,
    )
    fs.add_component(name, reactor)
    reactor.volume.fix(volume)
    reactor.heat_duty.fix(0)
    return reactor


def fix_feed(port: Any, flow: float, solutes: Mapping[str, float]) -> None:
    """Fix a stream of `flow` m³/s at 303.15 K, with concentrations in mol/m³."""
    port.flow_vol.fix(flow)
    port.temperature.fix(303.15)
    port.pressure.fix(101325)
    for (_, species), concentration in port.conc_mol_comp.items():
        concentration.fix(_WATER if species == "H2O" else solutes.get(species, 0))


def reaction_parameters(fs: Any) -> dict[str, Any]:
    """Short names for `--set plant.<parameter>`."""
    reactions = fs.reactions
    return {"k_0": reactions.arrhenius, "E": reactions.energy_activation, "dH": reactions.dh_rxn}


def schemes(model: Callable[[], Process]) -> dict[str, Callable[[Setup], Controller]]:
    """The default, and the two schemes that bracket it."""
    every = offset_free_schemes(model)
    return {name: every[name] for name in ("safeguarded", "disturbance-only", "exact")}
