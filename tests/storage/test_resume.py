import numpy as np
import pytest

from pymamodels import load_checkpoint, save_checkpoint, simulate
from pymamodels.flowsheets import STUDIES

SCHEMES = [(name, scheme) for name, study in STUDIES.items() for scheme in study.schemes]
QUICK = [("cstr", "safeguarded"), ("cstr", "regression-modifier")]


def check_resume(folder, name, scheme, breaks, after, settings=None):
    """Each break's checkpoint goes into a fresh plant and controller, which must keep in step."""
    study = STUDIES[name]
    pair = study.build(scheme, seed=1, settings=settings)
    rows = []

    def on_step(row):
        rows.append(row)
        if len(rows) in breaks:
            save_checkpoint(folder / f"{len(rows)}.json", pair[1], pair[0])

    whole = simulate(*pair, max(breaks) + after, reference=None, on_step=on_step).frame
    columns = [*pair[0].process.input_names, *pair[0].process.output_names]
    for done in breaks:
        plant, controller = study.build(scheme, seed=1, settings=settings)
        load_checkpoint(folder / f"{done}.json", controller, plant)
        resumed = simulate(plant, controller, after, reference=None).frame
        expected = whole.iloc[done : done + after]
        assert resumed["status"].tolist() == expected["status"].tolist()
        np.testing.assert_allclose(resumed[columns], expected[columns], rtol=0, atol=1e-6)


@pytest.mark.parametrize(("name", "scheme"), QUICK)
def test_a_noisy_run_resumes_with_its_random_state(tmp_path, name, scheme):
    check_resume(tmp_path, name, scheme, breaks=(2, 45), after=30, settings={"noise": 1e-3})


@pytest.mark.slow
@pytest.mark.parametrize(("name", "scheme"), SCHEMES)
def test_every_scheme_resumes_as_if_it_had_not_stopped(tmp_path, name, scheme):
    length = min(30, STUDIES[name].steps // 20)
    check_resume(tmp_path, name, scheme, breaks=(1, length), after=length)
