"""`Explanation`: a controller's reasons, as tables and as text."""

import math
from dataclasses import dataclass

import pandas as pd

from pymamodels.markup import as_text, html_card, rows_of


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What `Controller.explain` returns.

    Attributes:
        inputs: By input: its value `now`, where it is `heading`, and why it is `held`, if it is.
        economics: "profit", "cost" or None.
        expected: The rate of that where the inputs are heading; over a plan, its mean.
        limits: By the name of each active limit or bound: its `side`, its `limit`, and its `price`.
            That is the profit gained per unit by which it is eased. Without economics, or with
            setpoints, it is the gain in the controller's objective.
        gradients: By quantity and input, at rest: the `model`'s, the `plant`'s as learned, and the
            `uncertainty` of that as a standard deviation, where it is known.
        probing: What the present move is meant to find out; empty if nothing.
        set_aside: Why each reading of the latest step was not believed, by name.
        status, message: Those of the latest move.
    """

    inputs: pd.DataFrame
    economics: str | None
    expected: float
    limits: pd.DataFrame
    gradients: pd.DataFrame
    probing: str
    set_aside: dict[str, str]
    status: str
    message: str

    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that have rows, by heading."""
        inputs = self.inputs if self.inputs["held"].any() else self.inputs.drop(columns="held")
        tables = {
            "Inputs": inputs,
            "Active limits, and what easing each by one unit would gain": self.limits,
            "Gradients at rest": self.gradients.dropna(axis=1, how="all"),
        }
        return {heading: table for heading, table in tables.items() if len(table)}

    def summary(self) -> str:
        """The rest, in sentences."""
        said = [f"The latest move was {self.status!r}.", self.message]
        if self.economics and not math.isnan(self.expected):
            said.append(
                f"Where the inputs are heading, the {self.economics} should be {self.expected:.5g}."
            )
        said.append("" if len(self.limits) else "No limit or bound is active.")
        said.append(self.probing and f"It is probing {self.probing}.")
        return " ".join(filter(None, said))

    def __repr__(self) -> str:
        return f"{self.summary()}\n\n{as_text(self.tables())}"

    def _repr_html_(self) -> str:
        cards = (html_card(heading, rows_of(table)) for heading, table in self.tables().items())
        return html_card("Explanation", [], self.summary()) + "".join(cards)
