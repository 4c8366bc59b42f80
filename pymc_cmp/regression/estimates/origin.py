"""Find out which model some draws are of, and refuse them if this one would misread them.

A posterior that has a `Record` is checked against it. One without is of an earlier release, or was
made or cut down by hand, and is checked against whatever else it holds: its counts, its
log-likelihood or its columns.

The rules by which formulas are read have numbered "editions". Draws are read by the edition under
which they were sampled, since a term's columns may have had another meaning then.
"""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmp._messages import listing, muted, warn
from pymc_cmp._typing import InferenceResult
from pymc_cmp._unfinished import only_finished
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes import names, recorded_text, row_arrays
from pymc_cmp.regression.bayes.record import ATTRIBUTE, Record, learnt_from_rows
from pymc_cmp.regression.design import Designer, TrainingDesign
from pymc_cmp.regression.estimates.posterior import Draws
from pymc_cmp.regression.estimates.variables import Placement
from pymc_cmp.regression.formula.formulas import EDITION
from pymc_cmp.regression.likelihood import Specification

# The edition of every release whose posteriors have no record.
_UNRECORDED_EDITION = 3
# Stored columns and log-probabilities are found again to within this.
_ROUNDING = 1e-5
# A column is taken to have been centred if its mean is below this share of its sd.
_CENTRED = 1e-9

_USE_THEIR_MODEL = (
    "Use the model that was sampled, or build it again on the same rows, and pass it any others as "
    "new data."
)

# For each designer, the designers of the same formulas and rows under other editions.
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
        The records of the design that the draws hold. There may be several if runs were joined.
    family : str or None
        The title of their family, if they give it.
    """

    def __init__(
        self, idata: "InferenceResult | xr.Dataset", placement: Placement, design: TrainingDesign
    ) -> None:
        self._idata = idata
        self._placement = placement
        self._attrs = getattr(getattr(idata, "posterior", idata), "attrs", {})
        self._response = placement.variables + names.response_variable(design)
        self._constants = _constant_data(idata, placement)

        # sample() puts the record in an attribute. A PyMC model holds it among its constant data.
        texts = self._attrs.get(ATTRIBUTE, [])
        if not self._is_from_sample and names.record(design) in self._constants:
            texts = recorded_text(self._constants[names.record(design)])
        self.records = [Record.from_text(text) for text in np.ravel(texts).tolist()]
        self.family = self.records[0].family if self.records else self._attrs.get("family")

    @property
    def _is_from_sample(self) -> bool:
        """Whether the regression's own ``sample`` made the draws, and not ``pm.sample``."""
        return "family" in self._attrs

    def read(self, spec: Specification) -> Draws:
        """Return the draws, with the meaning that the formulas had when they were sampled.

        Raise if the model would misread them, and warn if they are only of other rows.
        """
        if self.family not in (None, spec.family.title):
            raise ValueError(
                f"These draws are for {self.family}, but the model is {spec.family.title}."
            )
        first_variable = self._placement.variables + names.first_variable(spec.design)
        self._idata = only_finished(self._idata, [first_variable])

        edition = self._edition(spec.designer)
        if edition is None:
            draws = self._read_by_either_edition(spec)
        else:
            draws = self._read_by_edition(spec, edition)

        if self.records:
            model_record = Record.of(_as_of(spec, self.records[0].edition))
            for record in self.records:
                _check_record(model_record, record, draws)
        elif self._is_from_sample:
            self._check_counts_and_likelihood(draws)
        else:
            self._check_columns(draws.regression)
        return draws

    # Choosing the edition

    def _edition(self, designer: Designer) -> int | None:
        """Return the edition under which the draws were sampled; None if nothing tells it."""
        if self.records:
            return self.records[0].edition
        if "edition" in self._attrs:
            return int(self._attrs["edition"])
        # Today both `sample` and a PyMC model's constant data hold a record, so these are older.
        if self._is_from_sample or self._constants:
            return _UNRECORDED_EDITION
        # ArviZ dates each group. One made since this model's to_pymc() is taken to come from it.
        created = pd.to_datetime(str(self._attrs.get("created_at")), errors="coerce", utc=True)
        if designer in _FIRST_IN_PYMC and created >= _FIRST_IN_PYMC[designer]:
            return designer.formulas.edition
        return None

    def _read_by_edition(self, spec: Specification, edition: int) -> Draws:
        """Return the draws, with the formulas read by the rules of an edition."""
        if edition not in (_UNRECORDED_EDITION, EDITION):
            raise ValueError(
                f"These draws are of edition {edition} of the formulas, and this version of "
                f"pymc_cmp knows {_UNRECORDED_EDITION} and {EDITION}. Use the version that sampled "
                "them."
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

    def _read_by_either_edition(self, spec: Specification) -> Draws:
        """Return draws whose edition is unknown. Their variables may tell, or it may not matter."""
        is_old_model = spec.designer.formulas.edition != EDITION
        other_edition = EDITION if is_old_model else _UNRECORDED_EDITION
        other_reading = None
        with suppress(ValueError):
            other_reading = self._read_by_edition(spec, other_edition)
        try:
            draws = Draws(spec, self._idata, self._placement)
        except ValueError:
            if other_reading is None:
                raise
            return other_reading
        if other_reading is None:
            return draws

        changed = Record.of(spec).with_other_values(Record.of(other_reading.regression))
        if not changed:
            return draws

        doubt = (
            f"These draws do not say which release sampled them, and {listing(changed, 3)} had "
            "another meaning up to release 64cd7e8."
        )
        remedy = (
            "Pass all that pm.sample returned. Or say which, in the attrs of the group of draws: "
            f"attrs['edition'] = {_UNRECORDED_EDITION} for those releases, and {EDITION} for this "
            "one."
        )
        if not is_old_model:
            raise ValueError(f"{doubt} {remedy}")
        warn(FitWarning(f"{doubt} They are read with that, as the model is as old. {remedy}"))
        return draws

    # Checking draws that have no record

    def _stored_response(self, group: str) -> xr.DataArray | None:
        """Return the response's variable in a group such as observed_data, if it is there."""
        variables = getattr(self._idata, group, xr.Dataset()).data_vars
        return variables.get(self._response)

    def _has_counts_of(self, design: TrainingDesign) -> bool:
        """Tell whether any stored counts are a design's, in any order, or repeated by weight."""
        counts = self._stored_response("observed_data")
        if counts is None:
            return True
        expected = design.response
        if counts.size == design.n_counts and counts.size != len(expected):
            expected = np.repeat(expected, design.repeats)
        return np.array_equal(np.sort(counts, None), np.sort(expected))

    def _has_likelihood_of(self, draws: Draws) -> bool | None:
        """Tell whether the first draw's stored log-probabilities are all among those of the rows.

        That shows directly that the draws are read as they were meant. None if none are stored.
        """
        stored = self._stored_response("log_likelihood")
        # `inference/scoring.py` sets that attribute. Its values may be of other rows or of groups.
        if stored is None or "integrated" in stored.attrs:
            return None
        labelled = draws.label(draws.draws[:, :1], "first", "column")
        first_draw = {dim: labelled[dim].values[0] for dim in labelled.dims[:-1]}
        try:
            stored = stored.sel(first_draw)
        except KeyError:
            return None
        if stored.ndim != 1:
            return None

        design = draws.design
        expected = np.sort(draws.family.log_pmf(design.response, design.at(draws.draws[0])).value)
        slack = _ROUNDING * (1 + np.abs(stored.to_numpy()))
        first_match = np.searchsorted(expected, stored - slack)
        after_last_match = np.searchsorted(expected, stored + slack)
        return bool((after_last_match > first_match).all())

    def _check_counts_and_likelihood(self, draws: Draws) -> None:
        """Check the result of ``sample``, whose counts are those of its training rows."""
        has_counts = self._has_counts_of(draws.design)
        has_likelihood = self._has_likelihood_of(draws)
        if has_counts and has_likelihood is not False:
            return
        evidence = "their log_likelihood" if has_counts else "their observed_data"
        # Other rows change the meaning only of terms that learn from them, as a spline does.
        learnt = learnt_from_rows(draws.regression.designer)
        if learnt and not has_likelihood:
            raise _other_rows_error(evidence, learnt)
        _note_other_rows(draws, [evidence])

    def _check_columns(self, spec: Specification) -> None:
        """Check the result of ``pm.sample``, whose rows may have been set by the user.

        Columns that differ from the model's came from ``set_data``, or from another model. If they
        average 0 as the model's do, they were centred on their own rows, and so are another's.
        """
        design = spec.design
        learnt = learnt_from_rows(spec.designer)
        if not learnt:
            return

        # Each matrix that the draws have stored, with the model's own.
        arrays = row_arrays(spec, design)
        matrices = [
            (self._constants[name].to_numpy(), arrays[key])
            for key, (name, columns) in names.data(design, arrays).items()
            if columns and name in self._constants
        ]
        if matrices:
            is_in_doubt = False
            for stored, expected in matrices:
                if not _have_same_rows(stored, expected):
                    is_in_doubt = True
                    if _are_centred_alike(stored, expected):
                        raise _other_rows_error("their constant_data", learnt)
        else:
            counts = self._stored_response("observed_data")
            is_in_doubt = not self._has_counts_of(design)
            # pm.observe may have changed the counts, but it keeps their number.
            if is_in_doubt and counts is not None and counts.size != design.table.size:
                raise _other_rows_error("their observed_data", learnt)
        if is_in_doubt:
            warn(
                FitWarning(
                    "These draws were sampled on other rows, and do not record their design. They "
                    "are read rightly only if this model made them, through set_data or "
                    f"pm.observe: another would have learnt {listing(learnt, 3)} from its rows."
                )
            )


def _constant_data(
    idata: "InferenceResult | xr.Dataset", placement: Placement
) -> dict[str, xr.DataArray]:
    """Return the regression's variables in the group constant_data, without their prefix."""
    parent = getattr(idata, "parent", None)  # A group of a DataTree knows the tree.
    whole = idata if parent is None else parent
    constants = getattr(whole, "constant_data", xr.Dataset()).data_vars
    return {
        name.removeprefix(placement.variables): constants[name]
        for name in map(str, constants)
        if name.startswith(f"{placement.variables}data_")
    }


def _as_of(spec: Specification, edition: int) -> Specification:
    """Return a model with its formulas read by the rules of an edition."""
    designer = spec.designer
    if edition == designer.formulas.edition:
        return spec
    editions = _EDITIONS.setdefault(designer, {})
    if edition not in editions:
        with muted(Warning):  # The model gave its warnings when it was built.
            editions[edition] = designer.as_of(edition)
    return Specification(editions[edition], spec.family)


def _check_record(model: Record, sampled: Record, draws: Draws) -> None:
    """Raise if the sampled design had another meaning, and warn if it only had other values."""
    if sampled.family != model.family:
        raise ValueError(f"Some draws are for {sampled.family}, but the model is {model.family}.")
    redefined = model.with_other_meanings(sampled)
    if redefined:
        raise ValueError(
            f"These draws are of another design, in which {listing(redefined, 3)} had another "
            "meaning. A term takes its basis, centre, scale, levels or clock from the rows that "
            f"its model was built on, and any settings or map from the formula. {_USE_THEIR_MODEL}"
        )
    changed = model.with_other_values(sampled)
    if changed:
        _note_other_rows(draws, changed)


def _other_rows_error(evidence: str, learnt: list[str]) -> ValueError:
    return ValueError(
        f"These draws are of another design, as {evidence} shows: {listing(learnt, 3)} took "
        f"another basis, centre or scale from the rows or the settings. {_USE_THEIR_MODEL}"
    )


def _note_other_rows(draws: Draws, changed: list[str]) -> None:
    """Mark some draws as those of other rows, and warn of it."""
    draws.is_of_other_rows = True
    text = (
        "These draws were sampled for a model of other data, which differs in "
        f"{', '.join(changed[:3])}. Their coefficients are applied to this model's rows, but they "
        "are not its posterior."
    )
    warn(FitWarning(text))


def _have_same_rows(stored: np.ndarray, expected: np.ndarray) -> bool:
    """Tell whether two matrices have the same values in each column, in any order."""
    if stored.shape != expected.shape:
        return False
    gaps = np.abs(np.sort(stored, axis=0) - np.sort(expected, axis=0))
    return bool((gaps <= _ROUNDING * np.abs(expected).max(axis=0)).all())


def _are_centred_alike(stored: np.ndarray, expected: np.ndarray) -> bool:
    """Tell whether a stored matrix was centred on its own rows, as another model would do it.

    It was if the model's centred columns average 0 in it too, but have other values. A matrix with
    another number of columns is another model's in any case.
    """
    if stored.shape[1:] != expected.shape[1:]:
        return True

    def is_centred(matrix: np.ndarray) -> np.ndarray:
        return np.abs(matrix.mean(axis=0)) < _CENTRED * matrix.std(axis=0)

    centred = is_centred(expected)
    if not centred.any() or _have_same_rows(stored[:, centred], expected[:, centred]):
        return False
    return bool(is_centred(stored)[centred].all())
