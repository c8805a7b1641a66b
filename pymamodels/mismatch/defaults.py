"""What is assumed of a plant before its first reading, and what trades accuracy for time.

Inputs are in shares of their ranges, outputs in their scales, and times in the model's slowest time
constant. The page "How the controllers learn" of the manual explains each part.
"""

from typing import NamedTuple


class Part(NamedTuple):
    """The prior on the size of one part of an output's error.

    Attributes:
        size: Its usual standard deviation.
        latitude: The standard deviation of that size's logarithm.
        grows: Whether it grows with the others when the model has the output's scale wrong.
    """

    size: float
    latitude: float
    grows: bool = True


# δ: what remains at rest.
SHAPE = {
    "slopes": Part(0.2, 0.7),
    "gain": Part(0.25, 0.7, grows=False),
    "bends": Part(0.2, 1.0),
    "tight bends": Part(0.01, 1.2),
    "varying gain": Part(0.1, 1.2, grows=False),
}
CHANGE = {"drift": Part(1e-3, 2.0), "trend": Part(1e-3, 2.5)}
# w: an unmeasured disturbance that wanders and returns.
WANDER = {"slow wander": Part(2e-3, 2.0), "fast wander": Part(3e-4, 2.0)}
# τ: what vanishes at rest.
TRANSIENT = {
    "start": Part(0.1, 1.5),
    "output dynamics": Part(0.3, 1.0, grows=False),
    "input dynamics": Part(0.05, 2.0),
    "misfit in motion": Part(0.015, 2.0),
}
# e
PARTS = SHAPE | CHANGE | WANDER | TRANSIENT | {"noise": Part(2e-3, 2.0)}
COMMON_LATITUDE = 1.0
"""The same as a part's latitude, for the factor that all parts which grow have in common."""

LEAST_SLOPES = 0.5
"""The size of the slopes' errors is never taken to be smaller, until readings pin each down."""

BIAS, QUIETEST = 3.0, 2e-5
"""The standard deviations of the error's level about its first reading, and of the least noise."""

BEND, TIGHT_BEND = 1.0, 0.3
DRIFT_TIME, TREND_TIME, WANDER_TIME = 200.0, 40.0, 8.0
START_RATES = (0.75, 3.0)
"""A plant that starts away from rest shows modes that the inputs hardly stir."""

RESPONSES = (
    (0.0, 0.1), (0.0, 0.35), (0.0, 1.0), (0.0, 2.5), (0.6, 0.5), (1.0, 1.2), (2.0, 0.6), (2.5, 2.0),
)  # fmt: skip
"""The hypotheses about the error's dead time and lag."""
LAGUERRE_ORDERS, ORDER_FADING = 6, 0.7
"""The variance of each order over that of the one before."""
ODDS_OF_DEAD_TIME, LAG_LATITUDE = 0.2, 1.4

SETTLING = 4.0
"""The time from one settled point to the next."""

SUDDEN = 4.5
"""An innovation of this many standard deviations is a spike, or a jump of the plant."""

CONFIDENCE, CONFIDENCE_AT_REST = 0.95, 0.999
FIRST_FREEDOM = 3.0
"""The degrees of freedom of a margin's quantile. Each settling time adds one."""
STEP_LIMIT, FIRST_STEP = 0.2, 0.25
"""The trust region's largest radius, and its first as a share of that."""
SURPRISING = 3.0
"""An innovation of this many standard deviations halves the trust region."""
HOLD = 1.5
"""The response times for which one draw of the slopes is followed, and up to twice as long in a
small trust region."""
BOLDNESS = 0.35
"""The size of a draw, as a share of what the posterior gives."""
CREDIT = 0.7
"""A move into the unknown needs a margin only until its effect is known, and gains for good. So
the block is given back this share of what the margin's growth costs."""

# The rest trades accuracy for time.
ROWS, ROWS_PER_DRIVER, MERGED_AT_ONCE = 60, 10, 10
REVIEW_GROWTH, LONGEST_REVIEW = 0.15, 6.0
"""The sizes are fitted again when the run has grown by this share, or by this time."""
NEWTON_STEPS, WORTH_A_STEP, LARGEST_STEP = 4, 0.5, 3.0
MOST_AVERAGED, NEGLIGIBLE, IN_THE_RUNNING = 2, 0.1, -5.0
STENCIL = 0.02
"""The step of the differences that give the posterior's slopes and curvature."""
