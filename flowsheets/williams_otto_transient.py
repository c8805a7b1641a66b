"""The Williams-Otto studies of Oliveira-Silva (2023), section 4: problems 13 and 14."""

from functools import partial

from pymamodels.flowsheets import williams_otto
from pymamodels.flowsheets.transient_schemes import SETTINGS, PublishedTuning, transient_schemes
from pymamodels.studies.study import Study

MEASURED = ("c_A", "c_E", "c_G", "c_P")
LIMITS = {"c_A": (None, 0.8), "c_G": (None, 0.35)}
TUNING = PublishedTuning(horizon=30, modify="cost", move_penalty=0.5, step_size=0.1)


def _study(description: str, limits: williams_otto.Limits | None) -> Study:
    return Study(
        description=description,
        plant=partial(williams_otto.plant, MEASURED, limits),
        schemes=transient_schemes(partial(williams_otto.model, MEASURED, limits), TUNING),
        sample_time=2.0,
        steps=150,
        simulator={"start": {"F_B": 250.0, "T": 85.0}},
        settings=SETTINGS,
    )


STUDY = _study("Modifier adaptation from transient measurements (Oliveira-Silva 2023)", None)
CONSTRAINED_STUDY = _study(
    "Transient modifier adaptation with limits on c_A and c_G (Oliveira-Silva 2023)", LIMITS
)
