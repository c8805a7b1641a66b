"""A share of the seeds. `python -m tests.generated FIRST LAST` checks any others."""

import pytest

from tests.generated.properties import examine

QUICK, SLOW = range(57), range(57, 247)


@pytest.mark.parametrize(
    "seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)]
)
def test_property_holds(seed):
    outcome = examine(seed)
    assert outcome.finding is None, f"{outcome.property} | {outcome.case}"
