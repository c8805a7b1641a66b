"""A share of the seeds. `python -m tests.generated FIRST LAST` checks any others."""

import pytest

from tests.generated.properties import examine

QUICK = range(57)
# Each of the later seeds poses a hard case of a kind that the first ones lack.
SLOW = [*range(57, 247), 368, 417, 482, 542, 611, 823, 960, 991, 1150, 1671]


@pytest.mark.parametrize(
    "seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)]
)
def test_property_holds(seed):
    outcome = examine(seed)
    assert outcome.finding is None, f"{outcome.property} | {outcome.case}"
