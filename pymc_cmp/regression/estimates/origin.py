"""Find out which model some draws are of, and refuse them if this one would misread them.

A posterior that has a `Record` is checked against it. One without is of an earlier release, or was
made or cut down by hand, and is checked against whatever else it holds.
"""

from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmp._messages import listing, muted, warn
from pymc_cmp._unfinished import only_finished
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes import model_data, names
from pymc_cmp.regression.bayes.record import ATTRIBUTE, Record, learnt_from_rows
from pymc_cmp.regression.design import Designer, TrainingDesign
from pymc_cmp.regression.estimates.posterior import Draws, Placement
from pymc_cmp.regression.formula.formulas import EDITION
from pymc_cmp.regression.likelihood import Specification

# The edition of every release whose posteriors have no record.
_UNRECORDED = 3
# Stored columns and log-probabilities are found again to within this.
_ROUNDING = 1e-5
_USE_THEIR_MODEL = (
    "Use the model that was sampled, or build it again on the same rows, and pass it any others as "
    "new data."
)
# For each designer, those of its formulas and rows by other editions.
_EDITIONS: WeakKeyDictionary[Designer, dict[int, Designer]] = WeakKeyDictionary()
# For each designer, when this process first put it in a PyMC model.
_FIRST_IN_PYMC: WeakKeyDictionary[Designer, pd.Timestamp] = WeakKeyDictionary()


def note_pymc_model(spec: Specification) -> None:
    """Remember that from now on draws of this model can be made by other means than ``sample``."""
    _FIRST_IN_PYMC.setdefault(spec.designer, pd.Timestamp.now("UTC"))


class Origin:
    """What some draws say of the model that they came from.

    Attributes
    ----------
    records : list of Record
        There may be several if runs were joined.
    family : str or None
    """

    def __init__(self, idata: Any, placement: Placement, design: TrainingDesign) -> None:
        self._idata = idata
        self._placement = placement
        self._attrs = getattr(getattr(idata, "posterior", idata), "attrs", {})
        self._response = placement.variables + names.response_variable(design)

        # A group of a DataTree knows the tree.
        whole = idata if getattr(idata, "parent", None) is None else idata.parent
        constants = getattr(whole, "constant_data", xr.Dataset()).data_vars
        self._constants = {
            name.removeprefix(placement.variables): constants[name]
            for name in map(str, constants)
            if name.startswith(f"{placement.variables}data_")
        }
        texts = self._attrs.get(ATTRIBUTE, [])
        if not self._is_from_sample and names.record(design) in self._constants:
            texts = model_data.recorded_text(self._constants[names.record(design)])
        self.records = [Record.from_text(text) for text in np.ravel(texts).tolist()]
        self.family = self.records[0].family if self.records else self._attrs.get("family")

    @property
    def _is_from_sample(self) -> bool:
        return "family" in self._attrs

    def read(self, spec: Specification) -> Draws:
        """Return the draws, with the meaning that the formulas had when they were sampled."""
        if self.family not in (None, spec.family.title):
            raise ValueError(
                f"These draws are for {self.family}, but the model is {spec.family.title}."
            )
        first = self._placement.variables + names.first_variable(spec.design)
        self._idata = only_finished(self._idata, [first])

        edition = self._edition(spec.designer)
        draws = self._by_either_edition(spec) if edition is None else self._by(spec, edition)
        for record in self.records:
            _check_record(Record.of(_as_of(spec, self.records[0].edition)), record)
        if not self.records and self._is_from_sample:
            self._check_counts_and_likelihood(draws)
        elif not self.records:
            self._check_columns(draws.regression)
        return draws

    # By which edition

    def _edition(self, designer: Designer) -> int | None:
        """Return that of the draws, if anything tells it."""
        if self.records:
            return self.records[0].edition
        if "edition" in self._attrs:
            return int(self._attrs["edition"])
        if self._is_from_sample or self._constants:
            return _UNRECORDED
        # ArviZ dates each group. One that is newer than this model's to_pymc() is taken to be its.
        created = pd.to_datetime(str(self._attrs.get("created_at")), errors="coerce", utc=True)
        if designer in _FIRST_IN_PYMC and created >= _FIRST_IN_PYMC[designer]:
            return designer.formulas.edition
        return None

    def _by(self, spec: Specification, edition: int) -> Draws:
        if edition not in (_UNRECORDED, EDITION):
            raise ValueError(
                f"These draws are of edition {edition} of the formulas, and this version of "
                f"pymc_cmp knows {_UNRECORDED} and {EDITION}. Use the version that sampled them."
            )
        try:
            of_edition = _as_of(spec, edition)
        except ValueError as error:
            raise ValueError(
                "These draws were sampled when the formulas had another meaning, which these rows "
                f"cannot be given. {error} Use the model that was sampled, or sample this one."
            ) from None
        # Where the design is the same, the model's own rules serve for new rows.
        differs = Record.of(spec).with_other_values(Record.of(of_edition))
        return Draws(of_edition if differs else spec, self._idata, self._placement)

    def _by_either_edition(self, spec: Specification) -> Draws:
        """Read draws that do not say theirs. The variables may tell, or it may not matter."""
        is_stored = spec.designer.formulas.edition != EDITION
        rival = None
        with suppress(ValueError):
            rival = self._by(spec, EDITION if is_stored else _UNRECORDED)
        try:
            draws = Draws(spec, self._idata, self._placement)
        except ValueError:
            if rival is None:
                raise
            return rival
        changed = Record.of(spec).with_other_values(Record.of(rival.regression)) if rival else []
        if not changed:
            return draws

        doubt = (
            f"These draws do not say which release sampled them, and {listing(changed, 3)} had "
            "another meaning up to release 64cd7e8."
        )
        remedy = (
            "Pass all that pm.sample returned. Or say which, in the attrs of the group of draws: "
            f"attrs['edition'] = {_UNRECORDED} for those releases, and {EDITION} for this one."
        )
        if not is_stored:
            raise ValueError(f"{doubt} {remedy}")
        warn(FitWarning(f"{doubt} They are read with that, as the model is as old. {remedy}"))
        return draws

    # Without a record

    def _stored(self, group: str) -> xr.DataArray | None:
        """Return the response's variable in a group, if it is there."""
        variables = getattr(self._idata, group, xr.Dataset()).data_vars
        return variables.get(self._response)

    def _has_counts_of(self, design: TrainingDesign) -> bool:
        """Tell whether any stored counts are a design's, in any order, or repeated by weight."""
        counts = self._stored("observed_data")
        if counts is None:
            return True
        expected = design.response
        if counts.size == design.n_counts != len(expected):
            expected = np.repeat(expected, design.repeats)
        return np.array_equal(np.sort(counts, None), np.sort(expected))

    def _has_likelihood_of(self, draws: Draws) -> bool | None:
        """Tell whether the first draw's stored log-probabilities are all among those of the rows.

        That shows directly that the draws are read as they were meant. None if none are stored.
        """
        stored = self._stored("log_likelihood")
        if stored is None or "integrated" in stored.attrs:
            return None
        labelled = draws.label(draws.draws[:, :1], "first", "column")
        try:
            stored = stored.sel({dim: labelled[dim].values[0] for dim in labelled.dims[:-1]})
        except KeyError:
            return None
        if stored.ndim != 1:
            return None
        design = draws.design
        expected = np.sort(draws.family.log_pmf(design.response, design.at(draws.draws[0])).value)
        slack = _ROUNDING * (1 + np.abs(stored.to_numpy()))
        below = np.searchsorted(expected, stored - slack)
        above = np.searchsorted(expected, stored + slack)
        return bool((above > below).all())

    def _check_counts_and_likelihood(self, draws: Draws) -> None:
        """Check the result of ``sample``, whose counts are those of its training rows."""
        has_counts = self._has_counts_of(draws.design)
        has_likelihood = self._has_likelihood_of(draws)
        if has_counts and has_likelihood is not False:
            return
        evidence = "their log_likelihood" if has_counts else "their observed_data"
        learnt = learnt_from_rows(draws.regression.designer)
        if learnt and not has_likelihood:
            raise _other_rows_error(evidence, learnt)
        warn(_other_rows_warning([evidence]))

    def _check_columns(self, spec: Specification) -> None:
        """Check the result of ``pm.sample``, whose rows may have been set by the user.

        Columns that differ from the model's came from ``set_data``, or from another model. If they
        average 0 as the model's do, they were centred on their own rows, and so are another's.
        """
        design, learnt = spec.design, learnt_from_rows(spec.designer)
        if not learnt:
            return
        arrays = model_data.arrays(spec, design)
        pairs = [
            (self._constants[name].to_numpy(), arrays[key])
            for key, (name, columns) in names.data(design, arrays).items()
            if columns and name in self._constants
        ]
        if pairs:
            changed = [pair for pair in pairs if not _have_same_rows(*pair)]
            is_in_doubt = bool(changed)
            is_another = any(_are_centred_alike(*pair) for pair in changed)
        else:  # pm.observe keeps the number of rows.
            counts = self._stored("observed_data")
            is_in_doubt = not self._has_counts_of(design)
            is_another = is_in_doubt and counts is not None and counts.size != design.table.size
        if is_another:
            raise _other_rows_error(
                "their constant_data" if pairs else "their observed_data", learnt
            )
        if is_in_doubt:
            warn(
                FitWarning(
                    "These draws were sampled on other rows, and do not record their design. They "
                    "are read rightly only if this model made them, through set_data or "
                    f"pm.observe: another would have learnt {listing(learnt, 3)} from its rows."
                )
            )


def _as_of(spec: Specification, edition: int) -> Specification:
    """Return a model by an edition's rules."""
    designer = spec.designer
    if edition == designer.formulas.edition:
        return spec
    editions = _EDITIONS.setdefault(designer, {})
    if edition not in editions:
        with muted(Warning):  # The model has had its say.
            editions[edition] = designer.as_of(edition)
    return Specification(editions[edition], spec.family)


def _check_record(model: Record, sampled: Record) -> None:
    if sampled.family != model.family:
        raise ValueError(f"Some draws are for {sampled.family}, but the model is {model.family}.")
    if changed := model.with_other_meanings(sampled):
        raise ValueError(
            f"These draws are of another design, in which {listing(changed, 3)} had another "
            "meaning. A term takes its basis, centre, scale, levels or clock from the rows that "
            f"its model was built on, and any settings or map from the formula. {_USE_THEIR_MODEL}"
        )
    if changed := model.with_other_values(sampled):
        warn(_other_rows_warning(changed))


def _other_rows_error(evidence: str, learnt: list[str]) -> ValueError:
    return ValueError(
        f"These draws are of another design, as {evidence} shows: {listing(learnt, 3)} took "
        f"another basis, centre or scale from the rows or the settings. {_USE_THEIR_MODEL}"
    )


def _other_rows_warning(changed: list[str]) -> FitWarning:
    return FitWarning(
        "These draws were sampled for a model of other data, which differs in "
        f"{', '.join(changed[:3])}. Their coefficients are applied to this model's rows, but they "
        "are not its posterior."
    )


def _have_same_rows(stored: np.ndarray, expected: np.ndarray) -> bool:
    """Tell whether two matrices have the same values in each column, in any order."""
    if stored.shape != expected.shape:
        return False
    gaps = np.abs(np.sort(stored, axis=0) - np.sort(expected, axis=0))
    return bool((gaps <= _ROUNDING * np.abs(expected).max(axis=0)).all())


def _are_centred_alike(stored: np.ndarray, expected: np.ndarray) -> bool:
    """Tell whether the expected columns that average 0 do so as stored too, with other spreads."""
    if stored.shape[1:] != expected.shape[1:]:
        return True

    def is_centred(matrix: np.ndarray) -> np.ndarray:
        return np.abs(matrix.mean(axis=0)) < 1e-9 * matrix.std(axis=0)

    centred = is_centred(expected)
    if not centred.any() or _have_same_rows(stored[:, centred], expected[:, centred]):
        return False
    return bool(is_centred(stored)[centred].all())
