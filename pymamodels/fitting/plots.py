"""A fitted model beside its readings."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymamodels.modeling.process import Process
from pymamodels.results.plots import add_legend, axis_label
from pymamodels.results.run import Signals


def draw_fit(figure: Figure, frame: pd.DataFrame, process: Process) -> Figure:
    """A panel for each output that was read, with the experiments one after the other."""
    names = [name for name in process.output_names if frame[name].notna().any()]
    figure.set_size_inches(8, 1.0 + 1.8 * len(names))
    figure.set_layout_engine("constrained")
    signals, steps = Signals.of(process, 1.0), frame.groupby("experiment")["time"].diff()
    times = steps.fillna(steps.median()).cumsum() - steps.median()
    for axes, name in zip(
        figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], names, strict=True
    ):
        axes.plot(times, frame[name], ".", color="0.55", ms=3, label="read")
        axes.plot(times, frame[f"{name}_unfitted"], "C1--", lw=1, label="first guess")
        axes.plot(times, frame[f"{name}_model"], "C0", lw=1.5, label="fitted")
        # An outlier or a wild first guess would flatten the rest.
        low, high = np.nanquantile(frame[[name, f"{name}_model"]], [0.005, 0.995])
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, 2 * low - high - 1e-9), min(top, 2 * high - low + 1e-9))
        if len(unseen := times[~frame["fitted"]]):
            axes.axvspan(unseen.min(), unseen.max(), color="C2", alpha=0.1)
        axes.set_ylabel(axis_label(signals, name))
        axes.grid(alpha=0.25)
    axes.set_xlabel(
        axis_label(signals, "time") + "; the shaded part was held out" * bool(len(unseen))
    )
    add_legend(figure)
    return figure
