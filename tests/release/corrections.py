"""The one list of what today's code answers otherwise than a release did, on purpose.

Everything else must be exact, and an entry that excuses no difference fails. `excusing` describes
the fields. A corrected number looks like this::

    def _sums_the_allowed_counts(change):
        counts = np.arange(8)
        terms = 2.0**counts / special.factorial(counts) ** 0.015
        np.testing.assert_allclose(change.new, terms / terms.sum(), rtol=1e-10)

    Correction(
        objects=["wrong, frozen above its bound"],
        uses=["pmf"],
        reason="A huge log Z cancelled, and left each count a probability of 1.",
        check=_sums_the_allowed_counts,
    )

and an old posterior that only its own model may read, like this::

    Refusal(
        objects=["posterior, ordered by"],
        message="the model that was stored",
        reason="Its first level had a curve.",
        remedy=lambda build, stored, idata: (stored, idata),
    )
"""

from tests.release.excusing import Correction, Refusal

EXCEPTIONS: list[Correction | Refusal] = []
