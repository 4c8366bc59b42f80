"""What the layers above need to know about the kernel before it runs, or Numba is imported."""

import math
import sys
from enum import IntEnum


class Parametrisation(IntEnum):
    """The forms of the distribution: what eta is the log of.

    The last is no COM-Poisson. It has its own compiled entry points, with the same arguments.
    """

    CMPmu = 0
    CMPmean = 1
    CMP = 2
    NegativeBinomial = 3


class Operation(IntEnum):
    """What an instruction of a tape does. The numbers are part of the stored format."""

    ADD = 0
    SUBTRACT = 1
    MULTIPLY = 2
    DIVIDE = 3
    MAXIMUM = 4
    SQRT = 5
    EXP = 6
    EXPM1 = 7
    LOG = 8
    TANH = 9
    SOFTPLUS = 10
    GATHER = 11
    DENSE = 12
    SPARSE = 13
    CHOLESKY = 14
    SOLVE = 15
    SOLVE_TRANSPOSED = 16


# The header with which a tape's code starts: what is at each position, and its length.
INSTRUCTIONS_START = 0
INSTRUCTIONS_END = 1
WORK_LENGTH = 2
HEADER = 3
# An instruction is its operation; its result's length and address; and two addresses with steps.
INSTRUCTION_SIZE = 7

# The status of a row's parameters, and then what else may stop a draw; the larger the worse.
ZERO_MEAN = -1  # valid: the count is 0 or, under bounds, the least that they allow
VALID = 0
PAST_EDGE = 1  # of CMPmu
INVALID = 2
TOO_LARGE = 3  # The draw might not fit a float64.
EMPTY_RANGE = 4  # No count lies between the bounds.

# The range of log mu in which mu, and the terms that set the mean, are normal floats.
# Below it, CMPmean's mean counts as 0.
SMALLEST_ETA = -700.0
LARGEST_ETA = math.log(sys.float_info.max)
# Beyond this, nu times the rounding error of a log-count passes 1e-4.
LARGEST_PHI = 25.0
# At this log alpha, no count that float64 holds can tell a negative binomial from a Poisson.
POISSON_PHI = 120.0
# Above this, float64 no longer holds every count.
LARGEST_COUNT = 2.0**53

EDGE_CONDITION = (
    "CMPmu exists only for mu > (1 - nu) / (2 nu), where nu = exp(phi); "
    "for lower counts or stronger overdispersion, use CMPmean"
)
