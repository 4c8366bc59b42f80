"""Third derivatives of a log-probability, as differences of its exact second derivatives.

Exact ones would need the fourth joint cumulants of Y and log Y! from every sum and every panel.

With D(h) = (f''(x + h) - f''(x - h)) / (2 h), Richardson's extrapolation

    f'''(x) = (4 D(h / 2) - D(h)) / 3

errs by about (h / L)^4, where L is the distance over which f'' changes. L may be tiny, as for a
narrow distribution, for a tail at a large mean, or near CMPmu's edge. So each row shortens its own
step until f'' is nearly straight across it. That takes two tests, as either can pass by chance: the
*bend*, f''(x + h) - 2 f''(x) + f''(x - h), is about (h / L)^2 times f''; and D(h) - D(h / 2) is
about (h / L)^2 times f'''.
"""

from collections.abc import Callable

import numpy as np

SecondDerivatives = Callable[[list[np.ndarray]], np.ndarray]
"""Takes flat columns that end with eta and phi; gives ee, ep and pp, of shape (3, rows)."""

_FIRST_STEP = 2.0**-7
# A step that is too long is divided by this, at most so many times.
_SHRINKING = 4
_MOST_ROUNDS = 14
# f'' is nearly straight if both tests put (h / L)^2 below this.
_STRAIGHT = 1e-3
# They overlook a change in f'' of this share of its size, or of this much in all, as its own error.
_RELATIVE_NOISE = 1e-9
_NOISE = 1e-12
# The places of eta and of phi among the columns.
_ETA = -2
_PHI = -1


def third_derivatives(second: SecondDerivatives, columns: list[np.ndarray]) -> np.ndarray:
    """Return the derivatives eee, eep, epp and ppp, of shape (4, rows).

    Each column has a value for each row, or one value for all.
    """
    at_centre = second(columns)
    eee, _, _ = _slopes(second, columns, at_centre, _ETA)
    eep, epp, ppp = _slopes(second, columns, at_centre, _PHI)
    return np.array([eee, eep, epp, ppp])


@np.errstate(all="ignore")
def _slopes(
    second: SecondDerivatives, columns: list[np.ndarray], at_centre: np.ndarray, place: int
) -> np.ndarray:
    """Return the slopes of the three second derivatives by one column."""

    def after_step(rows: np.ndarray, step: float) -> np.ndarray:
        moved = [column if column.size == 1 else column[rows] for column in columns]
        moved[place] = moved[place] + step
        return second(moved)

    slopes = np.empty_like(at_centre)
    rows = np.arange(at_centre.shape[1])  # Those that have no step yet.
    step = _FIRST_STEP
    for _ in range(_MOST_ROUNDS):
        above = after_step(rows, step)
        below = after_step(rows, -step)
        rise = above - below
        twice_half_rise = 2 * (after_step(rows, step / 2) - after_step(rows, -step / 2))
        slopes[:, rows] = (4 * twice_half_rise - rise) / 3 / (2 * step)

        size = np.abs([above, at_centre[:, rows], below]).max(axis=(0, 1))
        noise = _RELATIVE_NOISE * size + _NOISE
        bend = np.abs(above - 2 * at_centre[:, rows] + below).max(axis=0)
        disagreement = np.abs(rise - twice_half_rise).max(axis=0)
        is_settled = bend <= _STRAIGHT * size + noise
        is_settled &= disagreement <= _STRAIGHT * np.abs(rise).max(axis=0) + noise
        rows = rows[~is_settled]
        if not rows.size:
            break
        step /= _SHRINKING
    return slopes
