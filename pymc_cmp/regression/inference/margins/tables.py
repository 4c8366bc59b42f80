"""Estimates at each of some levels, and the tables that compare them."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmp._messages import check_alpha, counted, listing, suggestion
from pymc_cmp._storage import State, Stored, fields_of
from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import Linearised, Resampled, Sampled, Uncertain
from pymc_cmp.regression.inference import multiplicity, size
from pymc_cmp.regression.inference.margins import contrasts
from pymc_cmp.regression.inference.margins.letters import compact_letters
from pymc_cmp.regression.inference.simultaneous import band_alphas
from pymc_cmp.regression.reports import Reported, Summary, captioned

# A comparison whose standard error is below this share of its parts' is rounding: they are one.
_NOTHING = 1e-6
_KINDS = {"delta method": Linearised, "bootstrap": Resampled, "posterior": Sampled}


class Scale(NamedTuple):
    """Values are compared by their differences after a ``link``, or by those exponentiated."""

    link: str
    column: str
    noun: str
    is_ratio: bool = False


SCALES = {
    "ratio": Scale("log", "ratio", "ratio", True),
    "odds": Scale("logit", "odds_ratio", "odds ratio", True),
    "difference": Scale("identity", "difference", "difference"),
    "log": Scale("log", "estimate", "log contrast"),
    "logit": Scale("logit", "estimate", "logit contrast"),
}
# For the link of some values: the scales that they have, the default first and their own second.
_OFFERED = {
    "log": ["ratio", "log", "difference"],
    "logit": ["ratio", "logit", "difference", "odds", "log"],
    "identity": ["difference", "difference"],
}


class Margins(Reported, Stored):
    """Estimates for each level, with the other covariates held or averaged.

    It shows as a table that says what was held fixed, and `pymc_cmp.plots.marginal_means` draws it.

    Attributes
    ----------
    by : list of str
        The covariates that make the slices, which come first in the tables' index.
    held : dict
        The value of each covariate, exposure and bound that was held fixed.
    averaged : dict
        The levels of each factor that was averaged over, with equal weights.
    response, title : str
    """

    _column: ClassVar[str]
    # What the values are, in a title and on an axis; and the rows averaged over.
    _subject = _axis = _over = ""
    _meaning, _plural, _link = "the response's: mean counts, not logs", "mean counts", "log"

    def __init__(
        self, estimates: Estimates, grid: Any, values: Uncertain, facts: dict[str, str]
    ) -> None:
        self._means, self._cells, self._facts = values, grid.cells, facts | estimates.provenance()
        self.by: list[str] = grid.by if grid.focus else []  # Alone, they are the ones to compare.
        self.held, self.averaged = grid.held, grid.averaged
        self.response, self.title, self._size = estimates.response_name, estimates.title, None
        if isinstance(values, Linearised) and isinstance(estimates, PointEstimate):
            self._size = size.true_size(estimates, len(self._levels(self.by)) - 1)

    def _state(self) -> State:
        [kind] = (name for name, kind in _KINDS.items() if kind is type(self._means))
        return vars(self) | {"_means": (kind, fields_of(self._means))}

    def _restore(self, state: State) -> None:
        kind, fields = state["_means"]
        vars(self).update(state, _means=_KINDS[kind](**fields))

    def __labels__(self) -> tuple[str, str, str, str]:
        """Give the plots the values' column, their axis, any rows averaged over, and a link."""
        return self._column, self._axis or f"mean {self.response}", self._over, self._link

    @property
    def _name(self) -> str:
        return self._subject or f"marginal means of {self.response}"

    def _levels(self, by: list[str]) -> pd.Index:
        return self._cells.droplevel(by).unique()

    def _said(self, scale: str, intervals: str) -> dict[str, str]:
        facts = {"Model": self.title, "Scale": scale} | self._facts | {"Intervals": intervals}
        return {name: text for name, text in facts.items() if text}

    def _report(self) -> Summary:
        facts = self._said(self._meaning, "95%, each on its own")
        return Summary(self._name[0].upper() + self._name[1:], facts, self.summary_frame(), [])

    def summary_frame(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Tabulate the estimates.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        simultaneous : bool
            Whether they hold for all the rows at once, as a band for a whole curve must.

        Returns
        -------
        pandas.DataFrame
            Indexed by level, with ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``,
            whatever ``which`` was; or ``slope`` and so on, with its ``pvalue``. A fit's intervals
            are symmetric in the log of a mean, and in the logit of psi; those of a posterior or a
            bootstrap are percentiles. Under REML or CR2 each table has a column ``df``.
        """
        check_alpha(alpha)
        alphas = band_alphas(self._means, alpha) if simultaneous else alpha
        return pd.DataFrame(self._means.columns(self._column, alphas), self._cells.copy())

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates, on their own scale."""
        factor = self._means.covariance_factor()
        return pd.DataFrame(factor @ factor.T, self._cells.copy(), self._cells.copy())

    def pairs(
        self,
        adjust: str | None = "default",
        *,
        control: Any = None,
        scale: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare the levels two at a time, within each slice of ``by``.

        Parameters
        ----------
        adjust : str
            How the p-values and intervals of each slice allow for their number: ``"tukey"``, the
            default; ``"dunnett"``, the default with a control, which suits any contrasts;
            ``"bonferroni"``, ``"sidak"``, ``"scheffe"``, ``"holm"``, ``"fdr"`` or ``"none"``. Under
            Holm's and the false discovery rate the intervals are Bonferroni's. A posterior is not
            adjusted, but ``"dunnett"`` makes its intervals hold all at once.
        control : optional
            A level to compare each other with; a tuple if several factors are compared. By default
            each level is compared with each later one.
        scale : {"ratio", "difference", "log", "odds", "logit"}, optional
            By default ratios of means, and differences of slopes. The last two are for psi.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row for each pair, such as ``"a / b"``, with ``ratio``, ``ratio_se``,
            ``ratio_ci_lower``, ``ratio_ci_upper`` and ``pvalue``. On the other scales the columns
            start with ``difference``, ``estimate`` or ``odds_ratio``. In place of the p-value a
            posterior has ``prob_above_1`` or ``prob_above_0``. The table prints under its scale,
            what was held or averaged, and the adjustment.
        """
        if str(adjust).lower() == "dunnett" and control is None:
            raise ValueError(
                "Tukey's method is for all pairs, and Dunnett's for ratios to a control=. Use "
                "adjust='tukey', or 'holm'."
            )
        method = "pairwise" if control is None else "control"
        return self.contrast(method, adjust, control=control, scale=scale, alpha=alpha)

    def contrast(
        self,
        method: Any,
        adjust: str | None = "default",
        *,
        control: Any = None,
        scale: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate and test contrasts of the levels, within each slice of ``by``.

        Parameters
        ----------
        method : str, list, dict or DataFrame
            ``"poly"`` for orthogonal polynomials; ``"control"`` against a control; ``"pairwise"``;
            ``"consecutive"``; ``"average"`` against the average of all; or ``"interaction"``, for
            pairs of pairs across two factors, one of which may be that of ``by``. A list of those
            names, one for each factor, gives their interaction. Weights of your own are a dict that
            has for each contrast's name a list, or a dict by level; or a frame with a row for each.
        adjust : str
            As in `pairs`. By default Tukey's for pairs, Dunnett's against a control or the level
            before, the false discovery rate against the average, and otherwise none.
        control : optional
            By default the first level.
        scale : str, optional
            As in `pairs`. Polynomials and weights of your own are by default applied to the logs of
            the means, or the logits of psi, and give an ``estimate``.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            As from `pairs`.

        Examples
        --------
        >>> from pymc_cmp import CMPRegression, datasets
        >>> fit = CMPRegression("brood1 ~ C(conc)", datasets.load("nitrofen")).fit()
        >>> fit.marginal_means("conc").contrast("poly").index.tolist()
        ['linear', 'quadratic', 'cubic', 'quartic']
        """
        check_alpha(alpha)
        by, cells, is_name = self.by, self._cells, isinstance(method, str)
        is_crossed = isinstance(method, list | tuple) and any(isinstance(x, str) for x in method)
        if (is_crossed or (is_name and method == "interaction")) and cells.nlevels == len(by) + 1:
            by = []
        weights = contrasts.read(method, levels := self._levels(by), control)
        contrasts.check_count((slices := len(cells) // len(levels)) * len(weights.labels))
        chosen, adjust = self._scale(scale, weights), self._adjustment(adjust, weights)
        linked, unit = self._means.linked(chosen.link), sparse.eye_array(len(cells), format="csr")
        matrices = [
            weights.matrix @ unit[j : j + len(levels)] for j in range(0, len(cells), len(levels))
        ]
        errors, found = linked.error, [linked.sums(matrix) for matrix in matrices]
        parts = (
            tested(x, chosen, adjust, alpha, _NOTHING * (abs(matrix) @ errors))
            for x, matrix in zip(found, matrices, strict=True)
        )
        names = [x.replace("\0", "/" if chosen.is_ratio else "-") for x in weights.labels]
        index = pd.Index(names * slices, name=" ".join(map(str, levels.names)))
        if by:
            outer = [cells.get_level_values(k)[:: len(levels)].repeat(len(names)) for k in by]
            index = pd.MultiIndex.from_arrays([*outer, index])
        table = pd.concat(parts).set_axis(index)
        meaning = f"{chosen.noun}s of {self._plural}; {int(chosen.is_ratio)} is no difference"
        facts = self._said(meaning, f"{100 * (1 - alpha):g}%")
        family = counted(len(names), chosen.noun) + f" within each {' and '.join(by)}" * bool(by)
        facts["Adjustment"] = multiplicity.WORDS[adjust].format(family, chosen.noun)
        if isinstance(self._means, Sampled) and adjust != "none":
            facts["Adjustment"] = f"the intervals hold all at once, for {family}"
        facts |= {"Weights": weights.note} if weights.note else {}
        if (is_same := table.iloc[:, -1].isna() & table.iloc[:, 1].notna()).any():
            facts["No test"] = f"the model leaves no room for {listing(index[is_same], 3)} to vary"
        if self._size:
            sizes = [self._size.of_family(adjust, x.covariance_factor()) for x in found]
            which = f"each {chosen.noun}" if adjust == "none" else f"these {chosen.noun}s"
            facts |= size.facts({which: np.fmax.reduce(sizes)})
        return captioned(table, f"{chosen.noun.capitalize()}s of the {self._name}", facts)

    def letters(
        self, adjust: str | None = "default", *, scale: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give any two levels a letter in common, unless `pairs` finds that they differ.

        Parameters
        ----------
        adjust, scale
            As in `pairs`.
        alpha : float
            The level of the tests. The intervals have level ``1 - alpha``, each on its own.

        Returns
        -------
        pandas.DataFrame
            That of `summary_frame`, with ``letters``. In each slice the highest level has "a". A
            level that cannot be tested has none.
        """
        if isinstance(self._means, Sampled):
            raise ValueError("Letters come from p-values, which a posterior lacks. Read pairs().")
        pairs, table = self.pairs(adjust, scale=scale, alpha=alpha), self.summary_frame(alpha)
        count, found = len(self._levels(self.by)), np.full(len(table), "", object)
        pvalues = pairs["pvalue"].to_numpy().reshape(len(table) // count, -1)
        for start, own in zip(range(0, len(table), count), pvalues, strict=True):
            differs, rows = np.zeros((count, count), bool), slice(start, start + count)
            differs[np.triu_indices(count, 1)] = own < alpha
            order = np.argsort(-self._means.value[rows], kind="stable")
            if len(order := order[np.isfinite(self._means.error[rows])[order]]):
                found[start + order] = compact_letters((differs | differs.T)[np.ix_(order, order)])
        facts = pairs.attrs["facts"] | {"Scale": self._meaning}
        facts["Intervals"] += ", each on its own"
        facts["Adjustment"] = facts["Adjustment"].replace(" and the intervals", "")
        facts["Letters"] = f"levels that share one were not shown to differ, at {100 * alpha:g}%"
        return captioned(table.assign(letters=found), self._report().title, facts)

    def _scale(self, scale: str | None, weights: contrasts.Weights) -> Scale:
        offered = _OFFERED[self._link]
        if (scale := offered[weights.is_weighted] if scale is None else scale) not in offered:
            raise ValueError(f"These have no scale={scale!r}. {suggestion(str(scale), offered)}")
        return SCALES[scale]

    def _adjustment(self, adjust: str | None, weights: contrasts.Weights) -> str:
        name, is_posterior = str(adjust).lower(), isinstance(self._means, Sampled)
        if name == "default":
            return "none" if is_posterior else weights.adjust
        if (name := {"mvt": "dunnett", "bh": "fdr"}.get(name, name)) not in multiplicity.METHODS:
            raise ValueError(
                f"There is no adjust={adjust!r}. {suggestion(name, multiplicity.METHODS)}"
            )
        if is_posterior and name not in ("none", "dunnett"):
            raise ValueError(
                "A posterior has no p-values to adjust. Leave adjust= out or, for intervals that "
                "hold all at once, pass adjust='dunnett'."
            )
        if name == "tukey" != weights.adjust:
            raise ValueError("Tukey's method is for all pairs. Use adjust='dunnett', or 'holm'.")
        return name


def tested(
    found: Uncertain, scale: Scale, adjust: str, alpha: float, floor: Any = 0.0
) -> pd.DataFrame:
    """Tabulate a family of tests against 0, of those values whose errors are above a floor."""
    shown = found.exp() if scale.is_ratio else found
    if isinstance(found, Sampled):
        share = np.where(np.isnan(found.value), np.nan, (found.draws > 0).mean(axis=1))
        name = f"prob_above_{int(scale.is_ratio)}"
        alphas = alpha if adjust == "none" else band_alphas(found, alpha)
        return pd.DataFrame(shown.columns(scale.column, alphas) | {name: share})
    with np.errstate(all="ignore"):
        z = found.value / np.where((error := found.error) <= floor, np.nan, error)
    df = found.df if isinstance(found, Linearised) else np.full(len(z), np.inf)
    pvalues, each = multiplicity.adjust(adjust, z, found.covariance_factor(), df, alpha)
    each = each if isinstance(found, Linearised) else np.min(each)
    return pd.DataFrame(shown.columns(scale.column, each) | {"pvalue": pvalues})
