"""How often a maximum-likelihood fit's 5% tests would really reject a true null.

The same model is fitted by REML, and its errors and degrees of freedom are taken as the truth.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from pymc_cmp._storage import Stored
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates.degrees import DegreesOfFreedom
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import critical_value, f_tail
from pymc_cmp.regression.inference import multiplicity
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.restricted import log_slope
from pymc_cmp.regression.optimize import maximize

_NOMINAL, _TOLERATED = 0.05, 0.08
_FOUND: WeakKeyDictionary[Specification, "TrueSize | None"] = WeakKeyDictionary()


def _size(count: int, df: float, ratio: float, is_wald: bool = True, used: float = np.inf) -> float:
    """Return that of a test of some constraints, whose variances are ``ratio`` times the truth."""
    threshold = ratio * count * special.fdtri(count, min(used, 1e9), 1 - _NOMINAL)
    if not is_wald:  # A likelihood ratio is n log(1 + F count / df), where the ratio is df / n.
        threshold *= special.exprel(threshold / df)
    return f_tail(threshold / count, count, df)


@dataclass(frozen=True, eq=False)
class TrueSize(Stored, kind="regression.size"):
    """Holds the matrix that turns a covariance factor into that under REML, and REML's degrees."""

    transfer: np.ndarray
    degrees: DegreesOfFreedom

    def _true(self, factor: np.ndarray) -> np.ndarray:
        """Further columns, for a smooth's own uncertainty, are taken to be right."""
        own, further = np.hsplit(factor, [len(self.transfer)])
        return np.hstack([own @ self.transfer, further])

    def of_test(self, factor: np.ndarray, is_wald: bool = True, used: float = np.inf) -> float:
        """Return the size of a joint test of some functions, which ``used`` so many df."""
        if not (len(factor) and np.isfinite(factor).all()):
            return np.nan
        true = self._true(factor)
        ratio = len(true) / np.sum(np.linalg.solve(np.linalg.qr(factor.T, "r").T, true) ** 2)
        return _size(len(true), self.degrees.jointly(true)[1], ratio, is_wald, used)

    @np.errstate(all="ignore")
    def of_family(self, method: str, factor: np.ndarray) -> float:
        """Return the chance that any of some adjusted comparisons rejects."""
        true, error = self._true(factor), np.linalg.norm(factor, axis=1)
        shares = error / np.linalg.norm(true, axis=1)
        if not (is_known := np.isfinite(shares)).any():
            return np.nan
        each = multiplicity.adjust(method, shares, factor, np.full(len(true), np.inf), _NOMINAL)[1]
        z = np.where(is_known, np.median((critical_value(each, np.inf) * shares)[is_known]), np.nan)
        df = np.full(len(true), np.median(self.degrees.each(true[is_known])))
        return np.nanmin(multiplicity.adjust(method, z, true, df, _NOMINAL)[0])


def true_size(point: PointEstimate, count: int) -> TrueSize | None:
    """Return None if tests of up to ``count`` constraints need no caution, or can be given none."""
    design, spec = point.design, point.spec
    is_plain = point.family.has_likelihood and not (design.reml or point.is_robust)
    if not is_plain or point.maximum.status == "stalled" or _is_ample(design, max(count, 1)):
        return None
    if not design.has_weight_for_reml:
        return None
    if spec not in _FOUND:
        _FOUND[spec], other = None, Specification(spec.designer, spec.family, reml=True)
        if (found := maximize(other.design, other.family)).status != "stalled":
            is_known = point.maximum.determined & found.determined & point.maximum.root.any(axis=1)
            root, mean = found.root.copy(), design.layout.slices["mu"]
            if other.family.is_canonical:  # Its coefficients shrink with nu, and their errors too.
                ends = design.layout.split(np.array([point.maximum.params, found.params]))["phi"]
                root[mean] *= np.exp(np.diff(log_slope(design, other.family, ends)))
            # REML does not mend psi, whose error swings with its estimate as that nears 1.
            zeros = design.layout.slices.get("psi", slice(0))
            usual, moved = (np.linalg.norm(x[zeros], axis=1) for x in (point.maximum.root, root))
            root[zeros] *= (usual / moved.clip(1e-300))[:, None]
            own, true = point.maximum.root[is_known], root[is_known]
            scale = np.linalg.norm(own, axis=1, keepdims=True)
            transfer = np.linalg.lstsq(own / scale, true / scale)[0]
            _FOUND[spec] = TrueSize(transfer, PointEstimate(other, found).degrees)
    return _FOUND[spec]


def _is_ample(design: TrainingDesign, count: int) -> bool:
    """Tell, without a fit, whether even the least replication in a design would do."""
    fixed = len(design.predictors["mu"].columns) + design.n_absorbed
    strata = [(len(term.levels), 1) for term in design.by_level.values()]
    if (phi := design.predictors.get("phi")) and phi.columns:
        counted = (design.response > 0) | ("psi" not in design.predictors)
        # One dispersion rests on as few as this share of the rows: one over their leverage.
        strata.append((design.weights @ counted, (phi.basis.q**2).sum(axis=1).max()))
    return all(
        n > fixed and _size(count, (n - fixed) / k, 1 - fixed / n) < _TOLERATED for n, k in strata
    )


def of_dispersion(design: TrainingDesign) -> float:
    """Return the size of the test of one dispersion, if that is too high, or else NaN."""
    n = design.nobs
    df = max(n - len(design.predictors["mu"].columns) - design.n_absorbed, 1)
    # The estimate of phi is too high by log(n / df), and its variance is 2 / df, not 2 / n.
    ends = np.array([1, -1]) * np.log(n / df) - critical_value(_NOMINAL, np.inf) * np.sqrt(2 / n)
    size = special.ndtr(ends * np.sqrt(df / 2)).sum()
    return size if size > _TOLERATED else np.nan


def caution(sizes: dict[str, float]) -> list[str]:
    """Return a table's note, if any of its tests rejects too often."""
    if not (large := {name: size for name, size in sizes.items() if size > _TOLERATED}):
        return []
    worst = max(large, key=large.__getitem__)
    others = f", and {len(large) - 1} more would pass 8%" * (len(large) > 1)
    return [
        f"Too few observations for maximum likelihood: at 5%, the test of {worst} would reject "
        f"about {large[worst]:.0%} of true nulls{others}. Use fit(reml=True)."
    ]


def facts(sizes: dict[str, float]) -> dict[str, str]:
    """Return that note as a line of a caption."""
    return dict(zip(["Caution"], caution(sizes), strict=False))
