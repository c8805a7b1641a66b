from dataclasses import replace

import pytest
from matplotlib import pyplot

from pymamodels import InputError, Run, load_study
from pymamodels.results.report import html_report


@pytest.fixture(scope="module")
def run():
    yield load_study("cstr").run(steps=5)
    pyplot.close("all")


def test_a_plot_has_units_limits_the_optimum_and_every_run(run):
    figure = run.plot(replace(run, name="other"))
    assert [axes.get_ylabel() for axes in figure.axes][:3] == [
        "profit [€/min]",
        "settled profit [€/min]",
        "q [m³/min]",
    ]
    labels = {text.get_text() for text in figure.legends[0].get_texts()}
    assert labels == {"safeguarded", "other", "plant optimum", "limit"}


def test_an_unknown_column_is_refused(run):
    with pytest.raises(InputError, match="columns: 'c_b' is unknown"):
        run.plot(columns=["c_b"])


def test_names_stay_text_in_plots_and_reports(run):
    name = r"<script>$\broken{$"
    figure = Run(run.frame, replace(run.signals, units={"q": "$/h^$"}), name).plot()
    page = html_report(name, name, {name: figure, "table": [[name], [name]], "text": name})
    assert "<script>" not in page
    assert page.count("&lt;script&gt;") == 8
