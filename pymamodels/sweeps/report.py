"""A sweep's `report.html`."""

from matplotlib.figure import Figure

from pymamodels.results.report import Section, html_report
from pymamodels.sweeps.plots import draw_figures, draw_trajectories
from pymamodels.sweeps.result import Sweep, describe_counts, groups_of
from pymamodels.sweeps.statistics import median_table

_BANDS = (
    "Tables and plots give the median over the runs that succeeded, and a band from the 10th to "
    "the 90th percentile."
)


def sweep_report(sweep: Sweep, introduction: str) -> str:
    """Medians and bands by scheme, against time and against each setting, and what went wrong."""
    groups, frame = groups_of(sweep), sweep.frame
    keys = ["scheme", *groups.settings, "seed"]
    sections: dict[str, Section] = {"By scheme": median_table(groups)}
    if len(failed := frame[frame["status"] == "failed"]):
        rows = failed[[*keys, "reason"]].astype(str).to_numpy().tolist()
        sections["Failed runs"] = [[*keys, "reason"], *rows]
    if groups.signals is not None:
        sections["Against time"] = draw_trajectories(Figure(), groups)
        for name in [name for name in groups.settings if frame[name].nunique() > 1] or ["scheme"]:
            sections[f"Against {name}"] = draw_figures(Figure(), groups, name)
        warned = frame.loc[frame["warnings"].fillna("") != "", "warnings"].value_counts()
        if len(warned):
            rows = [[text, str(number)] for text, number in warned.items()]
            sections["Warnings"] = [["warning", "runs"], *rows]
    if groups.settings:
        sections["By scheme and setting"] = median_table(groups, keys[:-1])
    return html_report(sweep.name, f"{introduction} {describe_counts(sweep)}. {_BANDS}", sections)
