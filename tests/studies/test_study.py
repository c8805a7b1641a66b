import pytest

from pymamodels import InputError, Study, load_study
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.sweeps.cases import check_grid
from tests.builders import lag


@pytest.mark.parametrize("name", ["../outside", "MPC/fast", "a\\b", "all", "", 1])
def test_a_scheme_needs_a_name_that_a_file_can_have(name):
    with pytest.raises(InputError, match="cannot name a scheme"):
        Study(plant=lag, schemes={name: print}, steps=1)


def test_a_boolean_setting_takes_the_words_of_the_command_line():
    seen = []

    def scheme(setup):
        seen.append(setup.settings["probe"])
        return OffsetFreeEMPC(lag(), 0.5, horizon=2)

    study = Study(
        plant=lag, schemes={"mpc": scheme}, sample_time=0.5, steps=1, settings={"probe": True}
    )
    for word in check_grid(study, {"probe": ["false", "True"]}, {})["probe"]:
        study.build(settings={"probe": word})
    assert seen == [False, True]
    with pytest.raises(InputError, match="neither true nor false"):
        study.build(settings={"probe": "maybe"})


def test_a_setting_that_the_scheme_ignores_draws_a_warning():
    with pytest.warns(UserWarning, match="input_delay: it has no effect on no-modifiers"):
        load_study("van-de-vusse").build("no-modifiers", settings={"input_delay": 2})
