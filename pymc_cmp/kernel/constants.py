"""What the layers above need to know about the kernel before it runs, or Numba is imported."""

import math
import sys
from enum import IntEnum


class Parametrisation(IntEnum):
    """The forms of the distribution: what eta is the log of.

    The last is no COM-Poisson. It has its own entries, with the same arguments.
    """

    CMPmu = 0
    CMPmean = 1
    CMP = 2
    NegativeBinomial = 3


class Operation(IntEnum):
    """What an instruction of a tape does. The numbers are part of the stored format."""

    ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, SQRT, EXP, EXPM1, LOG, TANH, SOFTPLUS = range(11)
    GATHER, DENSE, SPARSE, CHOLESKY, SOLVE, SOLVE_TRANSPOSED = range(11, 17)


# An instruction is its operation; its result's length and address; and two addresses with strides.
INSTRUCTION_SIZE = 7

# What parameters may be, and then what else may stop a draw; the larger the worse.
ZERO_MEAN, VALID, PAST_EDGE, INVALID, TOO_LARGE, EMPTY_RANGE = range(-1, 5)

# The range of log mu in which mu, and the terms that set the mean, are normal floats.
# Below it, CMPmean's mean counts as 0.
SMALLEST_ETA, LARGEST_ETA = -700.0, math.log(sys.float_info.max)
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
