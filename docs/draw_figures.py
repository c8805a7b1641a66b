"""Draw the manual's figures: `python -m docs.draw_figures`."""

import io
from pathlib import Path

from PIL import Image

from benchmarks.fit_size import log_of
from pymamodels import fit, load_study, simulate
from pymamodels.flowsheets import cstr, williams_otto_rto
from pymamodels.results.figures import new_figure
from pymamodels.results.plots import draw_runs
from pymamodels.rto import plot_iterates

FOLDER = Path(__file__).with_name("figures")


def compare(study, labels, columns, steps, **options):
    runs = [load_study(study).run(scheme, steps=steps, **options) for scheme in labels]
    for run, label in zip(runs, labels.values(), strict=True):
        run.name = label
    return draw_runs(new_figure(), runs, columns)


def overview():
    labels = {"safeguarded": "with modifiers", "disturbance-only": "trusting the model"}
    return compare("cstr", labels, ["q", "profit"], 160)


def offset_free():
    labels = {
        "safeguarded": "Safeguarded",
        "broyden-modifier": "Broyden",
        "disturbance-only": "none",
    }
    return compare("williams-otto", labels, ["F_B", "T"], 150)


def transient():
    labels = {"transient-regression": "TransientRegression", "no-modifiers": "none"}
    return compare("williams-otto-transient", labels, ["F_B", "T"], 90)


def steady_state_rto():
    runs = [load_study("williams-otto-rto").run(name, steps=40) for name in ("safe", "dual-robust")]
    return plot_iterates(williams_otto_rto.plant(), runs)


def periodic():
    study = load_study("four-tanks")
    runs = [study.run(name, steps=200) for name in ("periodic-ma", "no-modifiers")]
    for run in runs:
        run.frame = run.frame.tail(30)
    return draw_runs(new_figure(), runs, list(runs[0].signals.inputs))


def scenario_tree():
    plant, controller = load_study("polymerization").build()
    simulate(plant, controller, 15, reference=None)
    return controller.tree.plot(["T_R", "feed"])


def fitted():
    return fit(cstr.model(), log_of(90), ["k_1", "k_2"], 0.25).plot()


FIGURES = {
    "overview": overview,
    "offset-free": offset_free,
    "transient": transient,
    "steady-state-rto": steady_state_rto,
    "periodic": periodic,
    "scenario-tree": scenario_tree,
    "fit": fitted,
}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, draw in FIGURES.items():
        draw().savefig(picture := io.BytesIO(), dpi=90)
        # A palette makes the file a third of the size.
        Image.open(picture).convert("RGB").quantize(96).save(FOLDER / f"{name}.png", optimize=True)
