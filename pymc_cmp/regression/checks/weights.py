"""Recognise a survey's weights that were passed as frequencies."""

import numpy as np
import pandas as pd

from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import TrainingDesign

# A survey has at least this many rows, and weights of at least this average.
_FEWEST_ROWS = 50
_LEAST_AVERAGE = 10.0
# In a frequency table at least this share of the rows has been seen only once or twice. A survey
# has such weights for units that were certain to be drawn, but among far larger ones.
_LARGE_AVERAGE = 100.0
_SHARE_SEEN_RARELY = 0.02
# Or else the rows with the highest counts, this share of all, are far lighter than the average.
_TAIL_SHARE = 0.05
_FAR_LIGHTER = 0.25


def weights_of_a_survey(design: TrainingDesign) -> FitWarning | None:
    """Warn of weights that are large even in the rarest rows, as frequencies are not.

    A frequency table shows a rare count by a small weight. A survey shows it by having few such
    rows, each of which stands for as many people as any other.
    """
    weights = design.weights
    average = weights.mean()
    if design.is_survey or len(weights) < _FEWEST_ROWS or average < _LEAST_AVERAGE:
        return None
    if average < _LARGE_AVERAGE and np.mean(weights < 3) >= _SHARE_SEEN_RARELY:
        return None
    is_in_tail = design.response >= np.quantile(design.response, 1 - _TAIL_SHARE)
    if np.median(weights[is_in_tail]) < _FAR_LIGHTER * average:
        return None
    if _is_a_tally(design) or _has_rows_for_all_counts_alike(design):
        return None
    return FitWarning(
        f"The weights look like a survey's: they make {design.nobs:,.0f} observations of "
        f"{len(weights):,} rows, and are large even where the count is rare. If each row is one "
        f"observation, every standard error is at least {np.sqrt(average):.0f} times too small, "
        "robust or not. Pass them as survey_weights=."
    )


def _has_rows_for_all_counts_alike(design: TrainingDesign) -> bool:
    """Tell whether most counts have as many rows as the commonest, as they do in a full table."""
    n_rows = np.unique(design.response, return_counts=True)[1]
    return bool(len(n_rows) > 2 and np.median(n_rows) == n_rows.max() > 1)


def _is_a_tally(design: TrainingDesign) -> bool:
    """Tell whether each setting of the covariates has several counts, and each of those once."""
    predictors = design.predictors.values()
    columns = [x.matrix for x in predictors] + [x.offset for x in predictors]
    for term in design.latent.values():
        columns += [term.codes, term.matrix[:, 0]]
    settings = pd.DataFrame(np.column_stack(columns))
    if settings.assign(count=design.response).duplicated().any():
        return False
    return bool(settings.duplicated().mean() >= 1 / 2)
