"""How much the runs of one controller on different plants differ."""

from collections.abc import Sequence

import pandas as pd

from pymamodels.checks import check_names
from pymamodels.errors import InputError
from pymamodels.results.run import Run


def variability(runs: Sequence[Run], columns: Sequence[str] | None = None) -> dict[str, float]:
    """Each run's mean relative distance from the average run, summed: Lucia (2014), equation 14.

    The average at each sample is over the runs that have not ended. Samples at which it is zero
    are left out.

    Args:
        runs: One run for each plant.
        columns: The columns to measure. The default is the states.
    """
    if len(runs) < 2 or min(len(run.frame) for run in runs) < 2:
        raise InputError("runs: pass two or more, each with at least two samples.")
    names = list(runs[0].signals.states if columns is None else columns)
    for run in runs:
        check_names("columns", names, run.frame.columns)
    frames = [run.frame[names].reset_index(drop=True).iloc[1:] for run in runs]
    average = pd.concat(frames).groupby(level=0).mean()
    size = average.abs().where(average != 0)
    total = sum(((frame - average).abs() / size).mean().fillna(0.0) for frame in frames)
    return dict(pd.Series(total).astype(float).items())
