"""`Sweep`: the table of many runs, with their medians and bands."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from pymamodels.checks import check_names
from pymamodels.markup import html_card
from pymamodels.sweeps.cases import Case
from pymamodels.sweeps.outcome import Outcome
from pymamodels.sweeps.statistics import Groups, median_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sweep:
    """What `sweep` returns.

    Attributes:
        frame: A row for each run that has ended, as in `sweep.csv`: `scheme`, the grid's settings,
            `seed`, `status` ("ok" or "failed"), the run's figures, and `reason` if it failed.
        timings: The seconds that the same runs took. They are apart from `frame`, which is thus
            the same on any number of workers.
        missing: The number of runs that an interrupt has left undone.
        name: The study's name.
    """

    def __init__(self, name: str, cases: Sequence[Case], outcomes: Mapping[int, Outcome]) -> None:
        self.name, self.missing = name, len(cases) - len(outcomes)
        self._keys = list(cases[0].columns())
        ended = [(cases[place].columns(), outcomes[place]) for place in sorted(outcomes)]
        self._outcomes = [outcome for _, outcome in ended]
        figures = dict.fromkeys(name for each in self._outcomes for name in each.figures)
        self.frame = pd.DataFrame(
            [
                {"status": "failed" if each.reason else "ok", "reason": each.reason}
                | each.figures
                | keys
                for keys, each in ended
            ],
            columns=list(dict.fromkeys([*self._keys, "status", *figures, "reason"])),
        )
        # A failed run's empty cells would turn the counts into floats.
        counts = {"samples", "violations", "failed_solves"}
        self.frame = self.frame.astype(dict.fromkeys(counts.intersection(figures), "Int64"))
        self.timings = pd.DataFrame(
            [keys | each.timings for keys, each in ended],
            columns=[*self._keys, "mean_step_seconds", "run_seconds"],
        )

    def __repr__(self) -> str:
        return f"<Sweep {self.name!r}: {describe_counts(self)}>"

    def _repr_html_(self) -> str:
        return html_card(f"{self.name}: {describe_counts(self)}", median_table(groups_of(self)))

    @property
    def traces(self) -> pd.DataFrame:
        """The runs that succeeded in one long table, for plots of your own.

        After the case it has `time`, the economics, the inputs, the limited quantities, and their
        optimal values. A run is thinned to at most 1,000 rows.
        """
        cases = self.frame[self._keys].to_dict("records")
        parts = [
            pd.DataFrame(case | outcome.traces.to_dict("series"))
            for case, outcome in zip(cases, self._outcomes, strict=True)
            if not outcome.reason
        ]
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=self._keys)

    def summary(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Each figure's `median`, and its 10th and 90th percentiles as `low` and `high`.

        Failed runs are counted, and left out of the statistics.

        Args:
            by: The columns whose values make the rows. The default is the scheme and the grid's
                settings, so that the bands are over the seeds.
        """
        names = self._keys[:-1] if by is None else [by] if isinstance(by, str) else list(by)
        check_names("by", names, self._keys)
        return groups_of(self).statistics(names or ["scheme"])

    def plot(self, against: str = "time") -> "Figure":
        """Plot each scheme's median, in a band from the 10th to the 90th percentile.

        Args:
            against: "time" plots the economics, inputs and limited quantities. "scheme", "seed" or
                a setting of the grid plots the figures by which the runs are judged.
        """
        # Importing pyplot is slow, and most sweeps are never plotted.
        from pymamodels.results.figures import new_figure
        from pymamodels.sweeps.plots import draw_figures, draw_trajectories

        check_names("against", [against], ["time", *self._keys])
        groups = groups_of(self)
        groups.require_a_success()
        if against == "time":
            return draw_trajectories(new_figure(), groups)
        return draw_figures(new_figure(), groups, against)


def groups_of(sweep: Sweep) -> Groups:
    return Groups(sweep.frame, sweep.timings, sweep._keys[1:-1], sweep._outcomes)


def describe_counts(sweep: Sweep) -> str:
    failed = int((sweep.frame["status"] == "failed").sum())
    counts = {"failed": failed, "still to do": sweep.missing}
    parts = [f"{len(sweep.frame)} run{'' if len(sweep.frame) == 1 else 's'}"]
    return ", ".join(parts + [f"{number} {label}" for label, number in counts.items() if number])
