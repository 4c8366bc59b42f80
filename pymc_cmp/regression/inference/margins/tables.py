"""Estimates at each of some levels, and the tables that compare them.

The estimates form slices, one for each combination of the covariates in ``by``, and each slice has
the same levels in the same order. A comparison is a weighted sum of one slice's values on the scale
of a link; a ratio is such a sum of logs, exponentiated. Each slice's comparisons are one family,
for the adjustment of p-values and intervals.
"""

from collections.abc import Hashable
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import check_alpha, counted, listing, suggestion
from pymc_cmp._storage import State, Stored, fields_of
from pymc_cmp.regression.design import Counterfactuals, Grid
from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import Linearised, Resampled, Sampled, Uncertain
from pymc_cmp.regression.inference import multiplicity, size
from pymc_cmp.regression.inference.margins import contrasts
from pymc_cmp.regression.inference.margins.letters import compact_letters
from pymc_cmp.regression.inference.simultaneous import band_alphas
from pymc_cmp.regression.reports import Reported, Summary, captioned

# A comparison whose standard error is below this share of its parts' errors is only rounding: the
# model makes the values equal, so there is nothing to test.
_ROUNDING_SHARE = 1e-6
# The name under which each kind of values is stored.
_STORED_KINDS = {"delta method": Linearised, "bootstrap": Resampled, "posterior": Sampled}
# The names that R gives to two of the adjustments.
_ADJUSTMENT_SYNONYMS = {"mvt": "dunnett", "bh": "fdr"}


class Scale(NamedTuple):
    """A scale on which values are compared.

    Attributes
    ----------
    link : str
        Differences are taken after this function.
    column, noun : str
        What a comparison is called in a table's heading, and in a sentence.
    is_ratio : bool
        Whether the differences are shown exponentiated.
    """

    link: str
    column: str
    noun: str
    is_ratio: bool = False


SCALES = {
    "ratio": Scale("log", "ratio", "ratio", is_ratio=True),
    "odds": Scale("logit", "odds_ratio", "odds ratio", is_ratio=True),
    "difference": Scale("identity", "difference", "difference"),
    "log": Scale("log", "estimate", "log contrast"),
    "logit": Scale("logit", "estimate", "logit contrast"),
}


class _OfferedScales(NamedTuple):
    """The default scale for pairs, the default for weighted contrasts, and any other choices."""

    for_pairs: str
    for_weights: str
    others: tuple[str, ...] = ()


# The keys are the link of the values that are compared.
_OFFERED_SCALES = {
    "log": _OfferedScales("ratio", "log", ("difference",)),
    "logit": _OfferedScales("ratio", "logit", ("difference", "odds", "log")),
    "identity": _OfferedScales("difference", "difference"),
}


@methods_on_one_thread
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

    # The heading of the values in a table.
    _column: ClassVar[str]
    # A subclass sets the rest. These defaults serve the marginal means that early releases stored.
    _subject = ""  # What the values are, in a title.
    _axis = ""  # What they are, on a plot's axis.
    _plural = "mean counts"  # What they are, after "ratios of".
    _meaning = "the response's: mean counts, not logs"  # The caption's line on the scale.
    _over = ""  # The rows that were averaged over, unless those of a grid.
    _link = "log"  # The scale on which a fit's intervals are symmetric.

    def __init__(
        self,
        estimates: Estimates,
        grid: Grid | Counterfactuals,
        values: Uncertain,
        facts: dict[str, str],
    ) -> None:
        self._means = values  # They may be slopes. The name is part of the stored format.
        self._cells = grid.cells
        self._facts = facts | estimates.provenance()
        # With nothing else to compare, the levels of by= are compared, in one slice.
        self.by: list[str] = grid.by if grid.focus else []
        self.held = grid.held
        self.averaged = grid.averaged
        self.response = estimates.response_name
        self.title = estimates.title
        # In a small sample, this tells how often the comparisons would really reject a true null.
        self._size: size.TrueSize | None = None
        if isinstance(values, Linearised) and isinstance(estimates, PointEstimate):
            self._size = size.true_size(estimates, len(self._levels(self.by)) - 1)

    def _state(self) -> State:
        [kind] = (name for name, cls in _STORED_KINDS.items() if cls is type(self._means))
        return vars(self) | {"_means": (kind, fields_of(self._means))}

    def _restore(self, state: State) -> None:
        kind, fields = state["_means"]
        vars(self).update(state, _means=_STORED_KINDS[kind](**fields))

    def __labels__(self) -> tuple[str, str, str, str]:
        """Give the plots the values' column, their axis label, the rows averaged over, the link."""
        return self._column, self._axis or f"mean {self.response}", self._over, self._link

    @property
    def _name(self) -> str:
        return self._subject or f"marginal means of {self.response}"

    def _levels(self, by: list[str]) -> pd.Index:
        """Return the levels within one slice, when these covariates make the slices."""
        return self._cells.droplevel(by).unique()

    def _caption(self, scale: str, intervals: str) -> dict[str, str]:
        """Return the lines above a table, given the words for its scale and its intervals."""
        facts = {"Model": self.title, "Scale": scale} | self._facts | {"Intervals": intervals}
        return {heading: text for heading, text in facts.items() if text}

    def _report(self) -> Summary:
        title = self._name[0].upper() + self._name[1:]
        facts = self._caption(self._meaning, "95%, each on its own")
        return Summary(title, facts, self.summary_frame(), notes=[])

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
        control: Hashable | None = None,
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
        is_posterior = isinstance(self._means, Sampled)
        if str(adjust).lower() == "dunnett" and control is None and not is_posterior:
            raise ValueError(
                "Tukey's method is for all pairs, and Dunnett's for ratios to a control=. Use "
                "adjust='tukey', or 'holm'."
            )
        method = "pairwise" if control is None else "control"
        return self.contrast(method, adjust, control=control, scale=scale, alpha=alpha)

    def contrast(
        self,
        method: contrasts.Method,
        adjust: str | None = "default",
        *,
        control: Hashable | None = None,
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
        by = self.by
        # An interaction needs two factors. If only one is compared, those of by= join it.
        if contrasts.is_interaction(method) and self._cells.nlevels == len(by) + 1:
            by = []
        levels = self._levels(by)
        weights = contrasts.read(method, levels, control)
        n_slices = len(self._cells) // len(levels)
        contrasts.check_count(n_slices * len(weights.labels))
        chosen = self._scale(scale, weights)
        adjust = self._adjustment(adjust, weights)

        linked = self._means.linked(chosen.link)
        errors = linked.error
        identity = sparse.eye_array(len(self._cells), format="csr")
        families = []
        tables = []
        for start in range(0, len(self._cells), len(levels)):
            matrix = weights.matrix @ identity[start : start + len(levels)]  # comparisons by cells
            comparisons = linked.sums(matrix)
            least_error = _ROUNDING_SHARE * (abs(matrix) @ errors)
            families.append(comparisons)
            tables.append(table_of_tests(comparisons, chosen, adjust, alpha, least_error))
        labels = weights.labels_with("/" if chosen.is_ratio else "-")
        table = pd.concat(tables).set_axis(self._index_of_comparisons(labels, levels, by))

        meaning = f"{chosen.noun}s of {self._plural}; {int(chosen.is_ratio)} is no difference"
        facts = self._caption(meaning, f"{100 * (1 - alpha):g}%")
        facts["Adjustment"] = self._describe_adjustment(adjust, len(labels), chosen.noun, by)
        if weights.note:
            facts["Weights"] = weights.note
        # The last column has the p-value or the probability, and the second the standard error.
        is_untested = table.iloc[:, -1].isna() & table.iloc[:, 1].notna()
        if is_untested.any():
            untested = listing(table.index[is_untested], 3)
            facts["No test"] = f"the model leaves no room for {untested} to vary"
        facts |= self._small_sample_caution(families, adjust, chosen.noun)
        return captioned(table, f"{chosen.noun.capitalize()}s of the {self._name}", facts)

    def _index_of_comparisons(self, labels: list[str], levels: pd.Index, by: list[str]) -> pd.Index:
        """Repeat the comparisons' labels for each slice, under that slice's values of ``by``."""
        n_slices = len(self._cells) // len(levels)
        index = pd.Index(labels * n_slices, name=" ".join(map(str, levels.names)))
        if not by:
            return index
        of_slices = [self._cells.get_level_values(name)[:: len(levels)] for name in by]
        outer = [values.repeat(len(labels)) for values in of_slices]
        return pd.MultiIndex.from_arrays([*outer, index])

    def _describe_adjustment(self, adjust: str, count: int, noun: str, by: list[str]) -> str:
        """Return the caption's line on an adjustment for ``count`` comparisons in each slice."""
        family = counted(count, noun)
        if by:
            family += f" within each {' and '.join(by)}"
        if isinstance(self._means, Sampled) and adjust != "none":
            return f"the intervals hold all at once, for {family}"
        return multiplicity.describe(adjust, family, noun)

    def _small_sample_caution(
        self, families: list[Uncertain], adjust: str, noun: str
    ) -> dict[str, str]:
        """Return a caption's line, if any slice's comparisons would reject true nulls too often."""
        if not self._size:
            return {}
        sizes = [self._size.of_family(adjust, family.covariance_factor()) for family in families]
        subject = f"each {noun}" if adjust == "none" else f"these {noun}s"
        return size.facts({subject: np.fmax.reduce(sizes)})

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
        pairs = self.pairs(adjust, scale=scale, alpha=alpha)
        table = self.summary_frame(alpha)
        n_levels = len(self._levels(self.by))
        n_slices = len(table) // n_levels
        pvalues = pairs["pvalue"].to_numpy().reshape(n_slices, -1)
        values = self._means.value.reshape(n_slices, n_levels)
        errors = self._means.error.reshape(n_slices, n_levels)
        letters = [
            _slice_letters(values[j], errors[j], pvalues[j] < alpha) for j in range(n_slices)
        ]

        facts = pairs.attrs["facts"] | {"Scale": self._meaning}
        facts["Intervals"] += ", each on its own"
        facts["Adjustment"] = facts["Adjustment"].replace(" and the intervals", "")
        facts["Letters"] = f"levels that share one were not shown to differ, at {100 * alpha:g}%"
        return captioned(table.assign(letters=np.concatenate(letters)), self._report().title, facts)

    def _scale(self, scale: str | None, weights: contrasts.Weights) -> Scale:
        """Check the argument ``scale``, or choose its default."""
        offered = _OFFERED_SCALES[self._link]
        if scale is None:
            scale = offered.for_weights if weights.is_weighted else offered.for_pairs
        choices = [offered.for_pairs, offered.for_weights, *offered.others]
        if scale not in choices:
            raise ValueError(f"These have no scale={scale!r}. {suggestion(str(scale), choices)}")
        return SCALES[scale]

    def _adjustment(self, adjust: str | None, weights: contrasts.Weights) -> str:
        """Check the argument ``adjust``, and return its key in `multiplicity.METHODS`."""
        name = str(adjust).lower()  # None becomes "none".
        is_posterior = isinstance(self._means, Sampled)
        if name == "default":
            return "none" if is_posterior else weights.adjust
        name = _ADJUSTMENT_SYNONYMS.get(name, name)
        if name not in multiplicity.METHODS:
            raise ValueError(
                f"There is no adjust={adjust!r}. {suggestion(name, multiplicity.METHODS)}"
            )
        if is_posterior and name not in ("none", "dunnett"):
            raise ValueError(
                "A posterior has no p-values to adjust. Leave adjust= out or, for intervals that "
                "hold all at once, pass adjust='dunnett'."
            )
        is_all_pairs = weights.adjust == "tukey"
        if name == "tukey" and not is_all_pairs:
            raise ValueError("Tukey's method is for all pairs. Use adjust='dunnett', or 'holm'.")
        return name


def _slice_letters(values: np.ndarray, errors: np.ndarray, pair_differs: np.ndarray) -> np.ndarray:
    """Return the letters of one slice's levels; a level without a standard error gets none.

    ``pair_differs`` has an entry for each pair of levels, in the order of ``np.triu_indices``.
    """
    n_levels = len(values)
    differs = np.zeros((n_levels, n_levels), bool)
    differs[np.triu_indices(n_levels, 1)] = pair_differs
    differs = differs | differs.T
    highest_first = np.argsort(-values, kind="stable")
    lettered = highest_first[np.isfinite(errors)[highest_first]]
    letters = np.full(n_levels, "", object)
    if len(lettered):
        letters[lettered] = compact_letters(differs[np.ix_(lettered, lettered)])
    return letters


def table_of_tests(
    values: Uncertain,
    scale: Scale,
    adjust: str,
    alpha: float,
    least_error: np.ndarray | float = 0.0,
) -> pd.DataFrame:
    """Tabulate one family of values, with their intervals and their tests against 0.

    The values are already on the scale of the link. Any whose standard error is ``least_error`` or
    less gets no p-value. A posterior has, in place of each p-value, the share of positive draws.
    """
    shown = values.exp() if scale.is_ratio else values
    if isinstance(values, Sampled):
        share_positive = np.where(np.isnan(values.value), np.nan, (values.draws > 0).mean(axis=1))
        heading = f"prob_above_{int(scale.is_ratio)}"
        alphas = alpha if adjust == "none" else band_alphas(values, alpha)
        return pd.DataFrame(shown.columns(scale.column, alphas) | {heading: share_positive})

    with np.errstate(all="ignore"):
        errors = values.error
        z = values.value / np.where(errors <= least_error, np.nan, errors)
    df = values.df if isinstance(values, Linearised) else np.full(len(z), np.inf)
    pvalues, alphas = multiplicity.adjust(adjust, z, values.covariance_factor(), df, alpha)
    if not isinstance(values, Linearised):  # A bootstrap takes all its percentiles at one alpha.
        alphas = np.min(alphas)
    return pd.DataFrame(shown.columns(scale.column, alphas) | {"pvalue": pvalues})
