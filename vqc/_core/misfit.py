"""How well an analysis fits its observations, for its summary: counts, and notes on 2J/N."""

import math
from typing import Any

import numpy as np
import scipy
from jax.typing import ArrayLike

from vqc._core.notes import Note
from vqc._core.summaries import rms

_FAR_ABOVE_ONE = 2.0
_BY_CHANCE = 1e-5  # that right statistics give so large a cost
_REJECTION = 30.0  # allowed in 2J for each rejected observation


def verdict_counts(omb: ArrayLike, oma: ArrayLike, p_gross: ArrayLike) -> dict[str, Any]:
    """Count the observations and the rejected, and give the RMS departures of the others."""
    omb, rejected = np.asarray(omb), np.asarray(p_gross) > 0.5
    return {
        "observations": int((~np.isnan(omb)).sum()),
        "rejected": int(rejected.sum()),
        "RMS O−B": rms(omb[~rejected]),
        "RMS O−A": rms(np.asarray(oma)[~rejected]),
    }


def verdict_notes(counts: dict[str, Any], ratio: ArrayLike) -> list[Note]:
    """Remark on `verdict_counts`, and on the `ratio` 2J/N of each problem that they cover.

    J is the cost above that of a perfect fit, so the penalties' constants play no part.
    """
    rejected, count, notes = counts["rejected"], counts["observations"], []
    if rejected > max(count / 3, 2):
        sentence = (
            f"{rejected / count:.0%} of the observations were rejected. Check B and R, and that a "
            "GrossError's `density` is one over its range."
        )
        notes.append(Note("many_rejections", sentence, rejected=rejected, count=count))
    elif rejected:
        sentence = (
            "The RMS departures leave out the rejected. They do count in 2J/N, which is then "
            "above 1 even with the right B and R."
        )
        notes.append(Note("rejections", sentence, rejected=rejected, count=count))
    each, allowed = count / np.size(ratio), _REJECTION * math.ceil(rejected / np.size(ratio))
    return notes + misfit_notes(np.asarray(ratio) * each - allowed, each)


def misfit_notes(chi_square: ArrayLike, count: ArrayLike) -> list[Note]:
    """Remark if 2J is too large for its count of observations, in any problem or in them all."""
    squares, counts = np.broadcast_arrays(np.asarray(chi_square, float), count)
    known = (counts > 0) & ~np.isnan(squares)
    squares, counts = (np.append(x[known], x[known].sum()) for x in (squares, counts))
    far = squares > _FAR_ABOVE_ONE * counts
    far[far] = scipy.special.chdtrc(counts[far], squares[far]) * known.sum() < _BY_CHANCE
    if not far.any():
        return []
    where = "" if far[-1] else f" in {far.sum():,} of {known.size:,}"
    sentence = (
        f"2J/N is far above 1{where}, so the observations do not fit. B, R or Q may be too small, "
        "or there may be gross errors, or codes such as -999 in place of NaN."
    )
    return [Note("poor_fit", sentence, problems=int(far[:-1].sum()))]
