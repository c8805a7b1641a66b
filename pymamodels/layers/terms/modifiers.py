"""Output modifiers as parameters of a layer: Vaccari (2021), equations 17 and 23."""

from dataclasses import replace
from itertools import product
from typing import Any

from pymamodels.layers.staged import StagedBlock
from pymamodels.layers.values import settable
from pymamodels.stages.stage import Named, Ports


def along(slope: Any, name: str, change: Named) -> Any:
    """What the parameter `slope[name, input]` gives for a change of the inputs."""
    return sum(slope[name, by] * each for by, each in change.items())


def add_output_modifiers(layer: StagedBlock, *, curved: bool = False) -> None:
    """Add `slope[output, input]` and `reference[input]`; if curved, also `curvature`."""
    inputs, outputs = layer.process.input_names, layer.process.output_names
    layer.slope = settable(outputs, inputs)
    layer.reference = settable(inputs, value=layer.process.initial_inputs)
    if curved:
        layer.curvature = settable(outputs, inputs, inputs)


def with_output_modifiers(layer: StagedBlock, ports: Ports) -> Ports:
    """`ports`, with the modifiers' terms added to the offsets of the outputs, and through the
    model's `feedback` to those of the states.
    """
    away = {name: value - layer.reference[name] for name, value in ports.inputs.items()}
    curved = layer.component("curvature") is not None

    def modifier(output: str) -> Any:
        linear = along(layer.slope, output, away)
        pairs = product(away, away) if curved else ()
        return linear + sum(layer.curvature[output, i, j] * away[i] * away[j] / 2 for i, j in pairs)

    terms = {name: modifier(name) for name in ports.output_offsets}
    offsets = {name: offset + terms[name] for name, offset in ports.output_offsets.items()}
    gains = zip(ports.state_offsets.items(), layer.sampled.feedback.tolist(), strict=True)
    on_states = {
        name: offset + sum(gain * terms[by] for by, gain in zip(terms, row, strict=True) if gain)
        for (name, offset), row in gains
    }
    return replace(ports, state_offsets=on_states, output_offsets=offsets)
