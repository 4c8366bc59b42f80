"""Tell times or places that nearly tie from those that are merely close.

A search starts, and the default prior of a range ends, at the usual gap between neighbours. Repeats
that differ by a second in a daily series, or by a metre on a map, must not make that gap their own.
They still have effects of their own, so this choice never changes the likelihood.
"""

import numpy as np

# Pairs nearly tie within this share of the usual gap. Longer runs must be closer, by the cube of
# their length, as a burst of many close times is more likely a series than a repeat.
_CLOSE = 0.05
# The shortest gap that is no tie is at least this many times the longest that is.
_JUMP = 3
# Among random gaps, the one after the kth shortest is R times as long with the chance R ** -k.
# Ties end at a jump whose chance is less than this.
_CHANCE = 1e-6


def longest_tie(gaps: np.ndarray) -> float:
    """Return the longest of some gaps between neighbours that is a near tie; 0 if none is.

    Each cut of the sorted gaps into ties and others is tried. The ties must be close, beside the
    median of the others, and set apart from them by a jump that chance would not give.
    """
    gaps = np.sort(gaps[gaps > 0])
    n_tied = np.arange(1, len(gaps))
    n_others = len(gaps) - n_tied
    usual_gaps = gaps[n_tied + (n_others - 1) // 2]
    # The ties for each other gap: the average length of a run of ties, but at least 1.
    run_lengths = np.maximum(n_tied / n_others, 1)
    jumps = gaps[1:] / gaps[:-1]
    is_close = gaps[:-1] * run_lengths**3 <= _CLOSE * usual_gaps
    is_apart = (jumps >= _JUMP) & (n_tied * np.log(jumps) > -np.log(_CHANCE))
    return float(gaps[:-1][is_close & is_apart].max(initial=0))
