"""Recognise a survey's weights that were passed as frequencies.

A frequency table shows a rare count by a small weight. A survey shows it by having few such rows,
each of which stands for as many people as any other. So weights that are large even in the rarest
rows are probably a survey's, unless the rows are laid out like a table.
"""

import numpy as np
import pandas as pd

from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import TrainingDesign

# A survey has at least this many rows.
_FEWEST_ROWS = 50
# Its weights have at least this average.
_LEAST_AVERAGE = 10.0
# In a frequency table at least this share of the rows has been seen only once or twice.
_SHARE_SEEN_RARELY = 0.02
# A survey too has such weights, for units that were certain to be drawn, but among far larger ones.
# So they are no sign of a table from this average on.
_LARGE_AVERAGE = 100.0
# The tail is this share of the rows, those with the highest counts.
_TAIL_SHARE = 0.05
# In a frequency table the tail's median weight is below this share of the average.
_FAR_LIGHTER = 0.25


def weights_of_a_survey(design: TrainingDesign) -> FitWarning | None:
    """Warn of frequency weights that look like a survey's."""
    weights = design.weights
    average = weights.mean()
    if design.is_survey or len(weights) < _FEWEST_ROWS or average < _LEAST_AVERAGE:
        return None
    if _has_light_rows(design) or _is_a_tally(design) or _has_rows_for_all_counts_alike(design):
        return None
    return FitWarning(
        f"The weights look like a survey's: they make {design.nobs:,.0f} observations of "
        f"{len(weights):,} rows, and are large even where the count is rare. If each row is one "
        f"observation, every standard error is at least {np.sqrt(average):.0f} times too small, "
        "robust or not. Pass them as survey_weights=."
    )


def _has_light_rows(design: TrainingDesign) -> bool:
    """Tell whether some rows were seen only once or twice, or the highest counts weigh little."""
    weights = design.weights
    average = weights.mean()
    if average < _LARGE_AVERAGE and np.mean(weights < 3) >= _SHARE_SEEN_RARELY:
        return True
    is_in_tail = design.response >= np.quantile(design.response, 1 - _TAIL_SHARE)
    return bool(np.median(weights[is_in_tail]) < _FAR_LIGHTER * average)


def _is_a_tally(design: TrainingDesign) -> bool:
    """Tell whether the covariates' settings average two rows or more, and none repeats a count."""
    predictors = design.predictors.values()
    columns = [predictor.matrix for predictor in predictors]
    columns += [predictor.offset for predictor in predictors]
    for term in design.latent.values():
        columns += [term.codes, term.matrix[:, 0]]
    settings = pd.DataFrame(np.column_stack(columns))
    if settings.assign(count=design.response).duplicated().any():
        return False
    return bool(settings.duplicated().mean() >= 1 / 2)


def _has_rows_for_all_counts_alike(design: TrainingDesign) -> bool:
    """Tell whether most counts have as many rows as the commonest, as they do in a full table."""
    _, rows_by_count = np.unique(design.response, return_counts=True)
    most_rows = rows_by_count.max()
    return bool(len(rows_by_count) > 2 and most_rows > 1 and np.median(rows_by_count) == most_rows)
