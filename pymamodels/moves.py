"""What a controller returns, and what it does when a solve fails."""

from collections.abc import Collection
from dataclasses import dataclass, field

from pymamodels.checks import Array, by_name, count, positive
from pymamodels.markup import html_card

FALLBACKS = ("shifted", "held")
"""The statuses of moves that come from no solve of their own step."""


@dataclass(frozen=True)
class Move:
    """A controller's answer to one sample's measurements.

    Attributes:
        inputs: What to apply until the next sample, by name. It is within all bounds and move
            limits.
        status: "ok"; "probing" if the move is made to learn about the plant; "retried" if a solve
            needed a cold start; "shifted" if it failed and the last good plan goes on; "held" if
            it failed and the inputs stay; "violating" if the readings are beyond a limit by more
            than their noise. A controller's manual page names any others.
        message: Why the status is what it is.
        details: Further numbers, such as the targets. They become columns of a run.
    """

    inputs: dict[str, float]
    status: str = "ok"
    message: str = ""
    details: dict[str, float] = field(default_factory=dict)

    def _repr_html_(self) -> str:
        rows = [["input", "value"], *_as_rows(self.inputs)]
        if self.details:
            rows += [["", ""], *_as_rows(self.details)]
        return html_card(f"Move: {self.status}", rows, self.message)


def _as_rows(values: dict[str, float]) -> list[list[str]]:
    return [[name, f"{value:.6g}"] for name, value in values.items()]


@dataclass(frozen=True)
class Decision:
    """A controller's plan: a row of inputs for each coming sample. The first row is the move."""

    plan: Array
    status: str = "ok"
    message: str = ""
    details: dict[str, float] = field(default_factory=dict)


def columns(names: Collection[str], **kinds: Array) -> dict[str, float]:
    """Details that are called `<name>_<kind>`, from an array of each kind."""
    labelled = ((kind, by_name(names, values)) for kind, values in kinds.items())
    return {f"{name}_{kind}": value for kind, row in labelled for name, value in row.items()}


@dataclass(frozen=True)
class FailurePolicy:
    """What follows a failed solve: a cold retry, then the last good plan, then holding.

    Args:
        retry_cold: Whether to solve again from a fresh starting point.
        shifted_steps: For how many samples in a row the last good plan may go on. None uses it up.
        time_limit: Seconds for all solves of one step. A solve that overruns it has failed.
    """

    retry_cold: bool = True
    shifted_steps: int | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if self.shifted_steps is not None:
            count("shifted_steps", self.shifted_steps, least=0)
        if self.time_limit is not None:
            positive("time_limit", self.time_limit)
