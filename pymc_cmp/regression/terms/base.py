"""What a latent term provides. Fits, predictions, simulations and summaries see only this.

A term has L levels, each with q effects. Row i is of the level c[i], has the covariates m[i], and
adds its *share* to one predictor:

    share[i] = m[i] . b[c[i]],    b[l] = Λ(θ) u[l],    u ~ Normal(0, inverse(Q(θ))).

All the shares together are Z Λ u, in the notation of lme4 (Bates, Mächler, Bolker and Walker 2015).
The b are the *effects*, and the u the *spherical effects*. Scale goes in the covariance factor Λ,
so that a variance of 0 is an ordinary point, and structure goes in the precision Q.

Shapes
------
n is the number of rows, L of levels, q of columns and k of entries in θ. Effects are (L, q); where
they are one vector, they are numbered level by level: effect (l, j) is number ``l * q + j``.
A leading ``...`` is a *stack*: nothing for a fit, and one axis of draws for a posterior.

Adding a term
-------------
A term is a ``@dataclass(frozen=True, eq=False)``. If it is written in a formula as a call, like
``ar1(t)``, subclass `field.Field`, whose module has a whole example. Otherwise write these:

Always                                 `build`, ``__str__``, `lambda_derivatives`, `draw` and
                                       `hyperparameters`
If Q is not the identity               `precision`; `links` if Q is not diagonal;
                                       `precision_derivatives` if Q depends on θ; `units` if
                                       levels are correlated; and any `constraints` or `chains`
If u has variances other than 1        `variance`
If Λ mixes the levels                  Subclass `dense.DenseTerm`
For ``sample()``                       `effects_precision`
If θ is not on the scales of `LINKS`   `natural` and `theta_of`
If the effects are maximised over      ``is_random``, `as_random`, `require_distribution` and
                                       `n_parameters`
If an effect can be infinite           `has_finite_effects` and `share_at_origin`

Then add the class to ``KINDS`` in this package. Every other method has a default.

Traced arrays
-------------
For a posterior, `theta_of` and `effects_precision` are run once on `ops.tracing.Traced` arrays,
which record a formula so that it can be differentiated. In those methods, whatever depends on θ may
only meet:

- ``+``, ``-``, ``*``, ``/``, ``** 2`` and ``** 0.5``, with broadcasting;
- ``np.sqrt``, ``np.exp``, ``np.expm1``, ``np.log``, ``np.tanh``, ``np.maximum`` and ``np.minimum``;
- ``@`` between a constant matrix or vector, dense or sparse, and a traced vector;
- indexing, ``.reshape``, ``.flatten``, ``.sum``, ``np.stack`` and ``np.concatenate``.

A traced array has no value, so there is no ``if`` on it, nor ``len``, ``np.where`` or ``np.full``,
and it cannot be assigned into an array. To repeat a traced scalar, multiply it by ``np.ones``. For
any other whole power, as of a rho that may be negative, multiply in a loop.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse, special

from pymc_cmp._messages import reject
from pymc_cmp.regression.data import Table
from pymc_cmp.regression.data.levels import code_levels, match_levels
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.formula.formulas import Formulas
from pymc_cmp.regression.formula.side import Terms

if TYPE_CHECKING:
    from pymc_cmp.ops.tracing import Traced

ArrayOrTraced: TypeAlias = "np.ndarray | Traced"
"""An array of numbers, or one that is being traced: see "Traced arrays" above."""

GroupView = Literal["fitted", "typical", "new"]
"""Whether rows have their own levels' effects, effects of 0, or those of a level yet unseen."""

# The share of a standard error over which a function of θ is differenced, for the delta method.
_STEP = 1e-5


class TermInputs(NamedTuple):
    """What terms are built from, on the training rows or on new ones.

    Attributes
    ----------
    formulas : Formulas
        The model's parsed formulas, which list its ``bars``, ``smooths`` and ``fields``.
    table : Table
        The rows: ``table.size`` of them, with their columns in ``table.frame``. New rows may lack
        the columns that make a term's levels.
    evaluate : callable
        Gives the matrix of some formula terms on a table.
    trained : mapping
        For new rows, the terms that were built on the training rows, by `LatentTerm.key`. For the
        training rows it is empty.
    view : {"fitted", "typical", "new"} or None
        How new rows take their effects; None for the training rows.
    averages_unseen : bool
        Whether a new row may be of a level that was not fitted, though the view is "fitted".
    """

    formulas: Formulas
    table: Table
    evaluate: Callable[[Terms, Table], Predictor]
    trained: Mapping[str, "LatentTerm"]
    view: GroupView | None = None
    averages_unseen: bool = False

    def code(
        self, key: str, columns: tuple[str, ...], levels: pd.Index | None = None
    ) -> tuple[pd.Index, np.ndarray]:
        """Return the ``levels`` and the ``codes`` of a term, for training rows or for new ones.

        Parameters
        ----------
        key : str
            The term's key in ``trained``.
        columns : tuple of str
            The columns whose combinations are the levels.
        levels : Index, optional
            The levels to match new rows with, if not those of the trained term.

        Returns
        -------
        levels : Index of length L
            The levels of the training rows.
        codes : ndarray of shape (n,)
            Each row's place among the levels. Unseen levels are numbered from L.
        """
        frame = self.table.frame
        factors = [frame[name] for name in columns if name in frame]
        if self.view is None:
            return code_levels(factors)
        if levels is None:
            levels = self.trained[key].levels
        if len(factors) < len(columns):  # Rows that name no level are each of a level of their own.
            return levels, len(levels) + np.arange(self.table.size)

        codes = match_levels(levels, factors)
        can_average = self.trained[key].is_random and self.averages_unseen
        if self.view == "fitted" and not can_average:
            self._reject_unseen(self.trained[key], factors, codes >= len(levels))
        return levels, codes

    def _reject_unseen(
        self, term: "LatentTerm", factors: list[pd.Series], is_unseen: np.ndarray
    ) -> None:
        """Raise if any row is of a level for which the term has no fitted effect."""
        if not is_unseen.any():
            return
        if term.is_random:
            advice = (
                "In a prediction, pass unseen='average' to average over the effects that it might "
                "have. Pass groups='new' to do so for every level, or"
            )
        else:
            advice = "Drop such rows, or pass"
        remedy = (
            f"That is an unseen level, so it has no fitted effect. {advice} groups='typical' for "
            "an average level."
        )
        labels, codes = code_levels(factors)
        reject(is_unseen, labels[codes], self.table.index, f"The group {term.factor!r}", remedy)


class Precision(NamedTuple):
    """A sparse symmetric precision matrix, such as Q, or the derivative of one.

    Attributes
    ----------
    diagonal : ndarray
        An entry for every effect: of shape (L, q), or as a vector, level by level.
    linked : ndarray of shape (n_links,)
        The entry at each of the term's ``links``, in their order.
    log_det : scalar
        The log of the determinant or, in a derivative, the derivative of that log.
    """

    diagonal: np.ndarray
    linked: np.ndarray = np.empty(0)
    log_det: Any = 0.0  # A float, a complex number or a traced scalar.


class Hyperparameter(NamedTuple):
    """A parameter of a term, on the scale that users see.

    Attributes
    ----------
    variable : {"sd", "rho", "range", "share"}
        Its kind, which is the variable that holds it in a posterior, and decides its default prior.
        An sd and a range are positive, a rho is between -1 and 1, and a share between 0 and 1.
        This share is a fraction of the term's variance, and not a row's share of a predictor.
    label : str
        Its name in tables, unique within the term.
    ends : tuple of float
        For a range, the shortest and the longest that the data could determine. Otherwise empty.
    """

    variable: Literal["sd", "rho", "range", "share"]
    label: str
    ends: tuple[float, ...] = ()


class Link(NamedTuple):
    """The map from a kind of hyperparameter to a scale without bounds, and its inverse."""

    forward: Callable
    inverse: Callable


def _arctanh(rho: ArrayOrTraced) -> ArrayOrTraced:
    """Return the inverse tanh, by operations that can be traced."""
    return np.log((1 + rho) / (1 - rho)) / 2


# Intervals are symmetric on these scales. θ holds a rho or a range on its link's scale, and an sd
# untransformed.
# These are link functions, and have nothing to do with a term's `links`, which are entries of Q.
LINKS: dict[str, Link] = {
    "sd": Link(np.log, np.exp),
    "rho": Link(_arctanh, np.tanh),
    "range": Link(np.log, np.exp),
    "share": Link(special.logit, special.expit),
}


class Component(NamedTuple):
    """A parameter on the user's scale, as a row of ``variance_components``."""

    estimate: float
    se: float = np.nan
    ci_lower: float = np.nan
    ci_upper: float = np.nan
    singular: bool = False


def differencing(size: int, pairs: np.ndarray) -> sparse.csr_array:
    """Return the (size, size) matrix that turns running sums into effects.

    ``pairs`` is a term's `LatentTerm.differences`. An effect that has no pair is left as it is.
    """
    later, earlier = pairs
    subtracted = sparse.csr_array((np.ones(len(later)), (later, earlier)), (size, size))
    return sparse.eye_array(size, format="csr") - subtracted


def _is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Tell whether rows with the same inner code always have the same outer one."""
    outer_of_inner = np.empty(inner.max(initial=0) + 1, outer.dtype)
    outer_of_inner[inner] = outer
    return bool((outer_of_inner[inner] == outer).all())


@dataclass(frozen=True, eq=False)
class LatentTerm(ABC):
    """A term on some rows. The module's docstring has the notation, and what a new term needs.

    The defaults assume that every entry of u has a variance of 1.

    Attributes
    ----------
    predictor : str
        The predictor that it adds to: "mu", "phi" or "psi".
    factor : str
        Its name: the columns that make the levels, joined by colons, or the label of its call.
    matrix : ndarray of shape (n, q)
        The covariates that multiply a level's effects: a column of ones, for an intercept.
    columns : list of str
        The q names of those covariates, such as ``["Intercept"]``.
    levels : Index
        The L labels of the fitted levels, on new rows too.
    codes : ndarray of shape (n,)
        Each row's level. Among new rows, a code from L up is a level yet unseen.
    is_random : bool
        Whether the effects are integrated out of the likelihood. If not, they are fixed effects,
        and are maximised over. Such a term has one column of ones, Λ = 1 and no θ.
    is_dense : bool
        Whether it is a `DenseTerm`.
    is_smooth : bool
        Whether it is part of every row's predictor, whatever the rows' `GroupView`.
    is_kriged : bool
        Whether the fitted effects say something of an unseen level's effects.
    is_continuous : bool
        Whether it has a value at every time or place, and so a slope.
    """

    predictor: str
    factor: str
    matrix: np.ndarray
    columns: list[str]
    levels: pd.Index
    codes: np.ndarray

    is_random: ClassVar[bool] = True
    is_dense: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = False
    is_kriged: ClassVar[bool] = False
    is_continuous: ClassVar[bool] = False

    # What every term writes

    @classmethod
    @abstractmethod
    def build(cls, inputs: TermInputs) -> Iterator[Self]:
        """Yield each term of this kind that the formulas ask for, on the rows of ``inputs``.

        It is called for every class in ``KINDS``: once on the training rows, and again on each set
        of new rows. There the term must keep the levels of ``inputs.trained[key]``, and whatever
        else it learnt in training. `TermInputs.code` gives the levels and the codes in either case.
        """

    @abstractmethod
    def __str__(self) -> str:
        """Write the term as a user would, for summaries and messages."""

    @property
    @abstractmethod
    def lambda_derivatives(self) -> np.ndarray:
        """The derivative of Λ by each entry of θ, of shape (k, q, q).

        Λ is linear in θ, so this defines both Λ and the length of θ. The matrix of a scale has a
        single 1, where that scale stands in Λ. The matrix of an entry that only Q depends on is 0.
        So one column with an sd and a correlation has ``[[[1]], [[0]]]``.
        """

    @abstractmethod
    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Return each row's share in another data set, for simulations and bootstraps.

        Parameters
        ----------
        rng : Generator
        theta : ndarray of shape (..., k)
        fitted : ndarray of shape (..., L, q)
            The fitted effects. A random term ignores them, and draws new effects for every level,
            unseen ones too. A term that stays the same, as a smooth does, returns their `at`.

        Returns
        -------
        ndarray of shape (..., n)
        """

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """The k parameters that users see, in the order of θ: the sd first, and any range second.

        They name the rows of ``variance_components``, and are the variables of a posterior. Only a
        `Grouping`, whose sds and correlations are handled apart, and a term with no θ have none.
        """
        return []

    # The precision Q of u, for fit(). By default it is the identity.

    @property
    def links(self) -> np.ndarray:
        """The pairs of effects between which Q is not 0, as integers of shape (2, n_links).

        Effects are numbered level by level. Each pair is listed once, in either order, and the
        diagonal is not listed. The pairs cannot depend on θ.
        """
        return np.empty((2, 0), np.intp)

    def precision(self, theta: np.ndarray) -> Precision:
        """Return Q for the fitted levels, given a θ of shape (k,).

        It is called at every point of a search, where θ may be any real vector. By default a rho is
        ``tanh(theta[j])``, and a range ``exp(theta[j])``: see `theta_of`.
        """
        return Precision(np.ones(self.shape))

    def precision_derivatives(self, theta: np.ndarray) -> dict[int, Precision]:
        """Return the derivative of `precision` by ``theta[j]``, for each j that Q depends on.

        Each has the derivatives of the diagonal, of the linked entries and of the log-determinant.
        It is called for every gradient. If `precision` accepts a complex θ, a complex step gives
        them in two lines: see `series.Series`.
        """
        return {}

    @property
    def constraints(self) -> dict[str, np.ndarray]:
        """Weights of shape (L, q), by name, under which u must sum to 0.

        Constraints of the same name, in several terms, are one sum over all those terms.
        """
        return {}

    @property
    def chains(self) -> np.ndarray:
        """Further sets of effects whose u sums to 0, as pairs of shape (2, n_pairs).

        Each set is put in an order, and a column has an effect and the one before it. Each of the
        `constraints` costs a solve, but chains only make the factor a little fuller.
        """
        return np.empty((2, 0), np.intp)

    @property
    def units(self) -> np.ndarray:
        """Each training row's unit, from 0, of shape (n,). Units have independent effects.

        Robust errors and bootstraps keep each unit whole. By default a unit is a level.
        """
        return self.codes

    # For sample(). A `Grouping` and a `DenseField` need no `effects_precision`.

    def effects_precision(self, theta: ArrayOrTraced) -> Precision:
        """Return the precision of the effects b themselves, scale included, which is their prior.

        For one column whose sd is ``theta[0]``, that is Q / sd², and its log-determinant is that of
        Q less L log sd². A term that has `differences` gives the precision of its running sums.

        It is called when a PyMC model is built, on a traced θ: keep to the operations under "Traced
        arrays" in the module's docstring.

        Parameters
        ----------
        theta : traced array of shape (k,)
            The result of `theta_of`, so its scales are positive.

        Returns
        -------
        Precision
            Its ``diagonal`` has all L q entries, its ``linked`` has one for each of the
            `effects_links`, and its ``log_det`` is a traced scalar.
        """
        raise NotImplementedError

    @property
    def effects_links(self) -> np.ndarray:
        """The pairs at which `effects_precision` is not 0, in the form of `links`."""
        return self.links

    @property
    def differences(self) -> np.ndarray:
        """The effects that a sampler takes as differences of running sums, of shape (2, n_pairs).

        For a column (i, j), effect i is sum i less sum j. A constraint on the total of many effects
        then involves the last sum alone, and so leaves the precision sparse. See `bym2.BYM2`.
        """
        return np.empty((2, 0), np.intp)

    # Between θ and the hyperparameters

    def theta_of(self, values: list[Any]) -> list[Any]:
        """Return the k entries of θ, given a value for each of the `hyperparameters`.

        By default an sd is kept, and any other kind goes through its link in `LINKS`. The values
        may be floats, arrays of draws or traced scalars: keep to the operations under "Traced
        arrays" in the module's docstring. The link of a share is not among those, so a term with a
        share writes this method and `natural` itself.
        """
        return [
            value if parameter.variable == "sd" else LINKS[parameter.variable].forward(value)
            for parameter, value in zip(self.hyperparameters, values, strict=True)
        ]

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return each hyperparameter by its label, of shape (...), given a θ of shape (..., k).

        This undoes `theta_of`. A search leaves the sign of a scale free, so an sd is its size.
        """
        values = {}
        for parameter, entry in zip(self.hyperparameters, theta.T, strict=False):
            inverse = np.abs if parameter.variable == "sd" else LINKS[parameter.variable].inverse
            values[parameter.label] = inverse(entry)
        return values

    def components(
        self, theta: np.ndarray, errors: np.ndarray, critical: float
    ) -> dict[str, Component]:
        """Return each hyperparameter by its label, with its error and interval by the delta method.

        An interval is symmetric on the scale of the parameter's link.

        Parameters
        ----------
        theta : ndarray of shape (k,)
        errors : ndarray of shape (k, r)
            A root of the covariance of θ, which is ``errors @ errors.T``.
        critical : float
            The half-width of an interval, in standard errors.
        """
        values = self.natural(theta)
        steps = _STEP * errors.T
        above = self.natural(theta + steps)
        below = self.natural(theta - steps)
        sds = [values[label] for variable, label, _ in self.hyperparameters if variable == "sd"]
        has_vanished = not any(sds)

        components = {}
        for j, (variable, label, _) in enumerate(self.hyperparameters):
            link, inverse = LINKS[variable]
            value = float(values[label])
            if variable == "sd" and value == 0:
                # Near 0 the log-likelihood falls as the square of the sd, so θ gives the interval.
                upper = critical * float(np.linalg.norm(errors[j]))
                components[label] = Component(0.0, np.nan, 0.0, upper, singular=True)
            elif has_vanished:  # Effects that are all 0 have no correlation or range.
                components[label] = Component(np.nan, singular=True)
            elif not np.isfinite(link(value)):
                components[label] = Component(value, singular=True)
            else:
                error = np.linalg.norm(above[label] - below[label]) / (2 * _STEP)
                link_error = np.linalg.norm(link(above[label]) - link(below[label])) / (2 * _STEP)
                lower, upper = inverse(link(value) + critical * link_error * np.array([-1, 1]))
                components[label] = Component(value, float(error), lower, upper)
        return components

    # Names and rows

    def key(self, label: str) -> str:
        """Return the term's name in a design, given the name that users see for its predictor."""
        return self.factor if self.predictor == "mu" else f"{label}[{self.factor}]"

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the effects, (L, q)."""
        return len(self.levels), len(self.columns)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Return the term on some of its rows, with all its levels.

        A subclass that has another field with an entry for each row must extend this.
        """
        return replace(self, matrix=self.matrix[rows], codes=self.codes[rows])

    def part(self, rows: np.ndarray | slice, levels: slice) -> Self:
        """Return the term on a run of its levels, and on the ``rows`` that are of those levels.

        A large design whose levels are independent is solved in such parts. Each keeps the
        `to_theta` of the whole, so that their gradients can be added.
        """
        part = replace(
            self,
            matrix=self.matrix[rows],
            levels=self.levels[levels],
            codes=self.codes[rows] - levels.start,
        )
        vars(part).update(to_theta=self.to_theta)  # This fills the cached property.
        return part

    def copied(self, copies: np.ndarray) -> Self:
        """Return the term in which each copy of a unit is a unit of its own.

        A bootstrap of clusters may draw a unit twice. ``copies``, of shape (n,), numbers the copy
        that each row belongs to.
        """
        codes, levels = pd.factorize(self.codes + copies * len(self.levels))
        return replace(self, codes=codes, levels=pd.RangeIndex(len(levels)))

    def is_within(self, codes: np.ndarray) -> bool:
        """Tell whether all the rows of each level have the same one of these codes."""
        return _is_nested(self.codes, codes)

    def is_independent_between(self, codes: np.ndarray) -> bool:
        """Tell whether rows with different codes have independent effects."""
        return _is_nested(self.units, codes)

    def grid(self) -> tuple[Self, pd.DataFrame]:
        """Return the term on the rows at which to show it, and a frame that describes each row."""
        on_levels = replace(self, matrix=np.ones(self.shape), codes=np.arange(len(self.levels)))
        return on_levels, pd.DataFrame({"level": pd.Categorical(self.levels.astype(str))})

    # From u to the effects, and from the effects to the rows

    def covariance_factor(self, theta: np.ndarray) -> np.ndarray:
        """Return Λ, of shape (..., q, q), given a θ of shape (..., k)."""
        return np.einsum("...j,jab->...ab", theta, self.lambda_derivatives)

    def effects(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the effects, given one θ and the spherical effects. Both are of shape (L, q)."""
        return u @ self.covariance_factor(theta).T

    def spherical(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return the spherical effects u, given one θ and the effects. This undoes `effects`."""
        return effects @ np.linalg.pinv(self.covariance_factor(theta)).T

    @cached_property
    def z(self) -> np.ndarray | sparse.csr_array:
        """Z, of shape (n, L q): the derivative of each row's share by each effect."""
        n_rows, n_columns = self.matrix.shape
        n_effects = self.shape[0] * self.shape[1]
        effect_numbers = self.codes[:, None] * n_columns + np.arange(n_columns)
        row_starts = np.arange(n_rows + 1) * n_columns
        return sparse.csr_array(
            (self.matrix.ravel(), effect_numbers.ravel(), row_starts), (n_rows, n_effects)
        )

    def at(self, effects: np.ndarray) -> np.ndarray:
        """Return each row's share, (..., n), given effects (..., levels, q) for every code."""
        # With a single level, as a smooth has, all the rows take the same effects.
        if effects.shape[-2] == 1:
            return effects[..., 0, :] @ self.matrix.T
        return np.einsum("...nk,nk->...n", effects[..., self.codes, :], self.matrix)

    # Fixed effects, which may be infinite

    @property
    def has_finite_effects(self) -> np.ndarray:
        """Whether the counts leave each training row's effects finite, of shape (n,)."""
        return np.ones(len(self.codes), bool)

    @property
    def share_at_origin(self) -> np.ndarray | None:
        """Each training row's share where u is 0, of shape (n,); None if it is 0 in every row.

        An infinite effect is no part of u, and so acts as this offset.
        """
        return None

    def as_random(self) -> "LatentTerm":
        """Return the term as REML takes it: integrated out, under a flat prior if it has none."""
        return self

    # New rows, whose levels may not have been fitted

    def require_distribution(self) -> None:
        """Raise if the effects have no distribution, over which to average for a new level."""
        return

    @cached_property
    def is_unseen(self) -> np.ndarray:
        """Whether each row is of a level that was not fitted, of shape (n,)."""
        return self.codes >= len(self.levels)

    @property
    def has_unseen(self) -> bool:
        """Whether any row is of a level that was not fitted."""
        return bool(self.is_unseen.any())

    def seen(self) -> Self:
        """Return the term in which the rows of unseen levels have a share of 0."""
        if not self.has_unseen:
            return self
        is_seen = ~self.is_unseen
        return replace(self, matrix=self.matrix * is_seen[:, None], codes=self.codes * is_seen)

    def share(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return each row's expected share, (..., n), given θ and the fitted effects (..., L, q).

        By default the fitted effects say nothing of an unseen level, whose mean is then 0.
        """
        return self.seen().at(effects)

    def expected_z(self, theta: np.ndarray) -> np.ndarray | sparse.csr_array:
        """Return the derivative of each row's `share` by each fitted effect, of shape (n, L q)."""
        return self.seen().z

    def seen_parts(self, theta: np.ndarray) -> list[Self]:
        """Return terms without unseen levels whose shares add up to this one's expected `share`."""
        return [self.seen()]

    def variance(self, theta: np.ndarray) -> np.ndarray:
        """Return the prior variance of each row's share, (..., n), given a θ of shape (..., k).

        Predictions average over it for a new level, and ``r2`` and ``icc`` read it. Override it if
        u has variances other than 1: the default does not look at Q.
        """
        return ((self.matrix @ self.covariance_factor(theta)) ** 2).sum(axis=-1)

    def unseen_variance(self, theta: np.ndarray) -> np.ndarray:
        """Return each row's variance about its `share`, (..., n). It is 0 for a fitted level."""
        return self.variance(theta) * self.is_unseen

    def draw_unseen(
        self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray
    ) -> np.ndarray:
        """Return each row's share, with a draw for each unseen level. The shapes are `draw`'s."""
        return self.share(theta, fitted) + self.draw(rng, theta, fitted) * self.is_unseen

    # For the search for the maximum

    @cached_property
    def to_theta(self) -> np.ndarray:
        """The (k, k) matrix that gives θ from the search's coordinates.

        In those coordinates, 1 should be a large step whatever the units of the data.
        """
        return np.eye(len(self.lambda_derivatives))

    def starts(self, sd: float | np.ndarray) -> list[np.ndarray]:
        """Return the points from which a search chooses its start, each of shape (k,).

        They are in the search's coordinates, and give each column's effects about this sd: one
        number, except that a smooth gets an array with one for each penalty. By default there is
        one point, in which every entry off the diagonal of Λ is 0.
        """
        is_on_diagonal = np.einsum("jaa->j", self.lambda_derivatives)
        return [is_on_diagonal * sd]

    @property
    def sites(self) -> np.ndarray:
        """Each training row's level, numbered from 0, with levels that nearly tie taken as one."""
        return self.codes

    def narrower(self) -> Iterator[Self]:
        """Yield the special cases of this term that have fewer parameters, and the same levels.

        If a maximum is in doubt, the search starts again from the maximum of each.
        """
        return iter(())

    def theta_from(self, narrower: Self, theta: np.ndarray) -> np.ndarray:
        """Return the θ at which this term equals itself, or a `narrower` one, at ``theta``."""
        return theta

    def is_drifting(self, theta: np.ndarray) -> bool:
        """Tell whether the term has become a random walk, its sd and range growing without end."""
        return False

    # For comparisons of models

    @property
    def n_parameters(self) -> int:
        """The degrees of freedom that the term takes."""
        return len(self.lambda_derivatives)

    @property
    def n_variances(self) -> int:
        """The number of variances that are 0 in a model without the term."""
        if not self.is_random:
            return 0
        return int(self.lambda_derivatives.any(axis=0).diagonal().sum())

    def is_same(self, other: "LatentTerm") -> bool:
        """Tell whether another term gives these rows the same distribution, by a draw from each."""
        if type(self) is not type(other) or self.shape != other.shape:
            return False
        theta = np.full(len(self.lambda_derivatives), 0.5)
        fitted = np.ones(self.shape)
        our_draw = self.draw(np.random.default_rng(0), theta, fitted)
        their_draw = other.draw(np.random.default_rng(0), theta, fitted)
        return np.allclose(our_draw, their_draw)
