"""Read a model whole, or else without the bookkeeping that stands in the way."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

from pymamodels.errors import InputError
from pymamodels.modeling.calculus import derivative
from pymamodels.modeling.extraction import Extraction, Roles
from pymamodels.modeling.limits import UNBOUNDED
from pymamodels.modeling.start import Start


class Reading(NamedTuple):
    """What was read, where it starts, and the variable that each equation left out defines."""

    found: Extraction
    start: Start
    left_out: dict[str, str]

    @property
    def remarks(self) -> list[str]:
        """What the model says and the process does not follow."""
        families = self.found.families
        return self.start.remarks + [
            f"model: no role uses {name}, so it is left out, and its bound at 0 with it. If that "
            "bound is a limit, name it in limits=."
            for name in dict.fromkeys(self.left_out.values())
            if families[name].bounds != UNBOUNDED
        ]


def read_model(model: Any, roles: Roles) -> Reading:
    """Leave out first what cannot be read or solved, and then all that no role uses."""

    def read(found: Extraction, left_out: dict[str, str]) -> Reading:
        return Reading(found.read(), Start(found, roles.start), left_out)

    whole, reading, refusal = Extraction(model, roles), None, None
    try:
        reading = read(whole, {})
    except InputError as error:
        refusal = error
    bookkeeping = whole.reader.bookkeeping
    if reading is not None and not whole.algebraics:
        return reading
    unused = bookkeeping.unused(roles.limits if hasattr(roles.limits, "items") else ())
    if refusal is not None and (lost := bookkeeping.unsolvable(unused, whole.problems.sources)):
        try:
            reading = read(Extraction(model, roles, lost), lost)
        except InputError as error:
            refusal = error
    if unused and (reading is None or not _is_regular(reading, unused)):
        with suppress(InputError):
            return read(Extraction(model, roles, unused), unused)
    if reading is None:
        raise refusal or InputError("model: it cannot be read.")
    return reading


def _is_regular(reading: Reading, unused: dict[str, str]) -> bool:
    """Whether the bookkeeping has a value at the start. A yield of 0/0 has none."""
    equations, values = reading.found.equations, reading.start.values
    graph = equations.graph
    for name, variable in unused.items():
        if name in equations.residuals and variable in equations.algebraics:
            residual, seed = equations.residuals[name], {equations.algebraics[variable]: graph.one}
            if not math.isfinite(graph.evaluate(residual, values)):
                return False
            with suppress(InputError):
                if graph.evaluate(derivative(graph, residual, seed), values) == 0:
                    return False
    return True
