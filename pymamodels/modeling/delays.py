"""Dead time on inputs, disturbances and outputs, as a shift register at a given sample time.

An input is constant over each sample, and an output is read once in each. So a few past values
represent a dead time exactly, also one that is no whole number of samples (Åström and Wittenmark
1997, section 2.3).
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from pymamodels.checks import not_negative
from pymamodels.errors import InputError
from pymamodels.modeling.corrections import in_terms_of_outputs
from pymamodels.modeling.equations import Equations, Line

_DIGITS = 9  # A delay of whole samples must not seem to have a remainder.
LONGEST = 500
"""In samples. A plan must outlast an input's delay, so its size grows with the square of that."""


def read_delays(given: Mapping[str, float], is_in_samples: bool) -> dict[str, float]:
    """The delays other than zero."""
    delays = {name: not_negative(f"delays[{name!r}]", each) for name, each in given.items()}
    for name, delay in delays.items():
        if is_in_samples and round(delay, _DIGITS) % 1:
            raise InputError(
                f"delays[{name!r}]: got {delay:g}, but a model without continuous time counts "
                "its delays in samples. Pass a whole number."
            )
    return {name: round(x) if is_in_samples else x for name, x in delays.items() if x}


def in_samples(delay: float, sample_time: float) -> float:
    """The length of a delay, which may have a fraction."""
    return round(delay / sample_time, _DIGITS)


def with_lines(equations: Equations, samples: Mapping[str, float]) -> Equations:
    """The process with a `Line` for each delay, given in samples.

    The equations, the outputs and the limits on the process feel an input or a disturbance late.
    What it costs is paid at once, and a limit on such drivers alone holds at once. An output is
    read late, but the economics and the limits see it at once.
    """
    graph, drivers = equations.graph, equations.inputs | equations.disturbances
    lines = {name: _line(name, each, name in drivers) for name, each in samples.items()}
    registers = {r: graph.symbol(("value", r)) for line in lines.values() for r in line.registers}
    last = {name: registers[line.registers[-1]] for name, line in lines.items()}
    late = {drivers[name]: last[name] for name in lines if name in drivers}
    felt, given = equations.substituted(late), {*drivers.values(), *equations.parameters.values()}
    return replace(
        felt,
        states=equations.states | registers,
        lines=lines,
        outputs=felt.outputs | {name: last[name] for name in lines if name not in drivers},
        undelayed={name: felt.outputs[name] for name in lines if name not in drivers},
        cost=in_terms_of_outputs(replace(equations, limited={}), late).cost,
        limited={
            name: node if graph.symbols(node) <= given else felt.limited[name]
            for name, node in equations.limited.items()
        },
    )


def _line(name: str, samples: float, is_driver: bool) -> Line:
    if samples > LONGEST:
        raise InputError(
            f"delays[{name!r}]: it is {samples:,.0f} samples long, and a controller can hold "
            f"{LONGEST}. Check its unit of time, or pass a longer sample_time."
        )
    whole = math.floor(samples)
    fraction = round(samples - whole, _DIGITS)
    registers = tuple(f"{name}.delayed[{place}]" for place in range(1, whole + 2))
    return Line(registers, fraction if is_driver else round(1 - fraction, _DIGITS))
