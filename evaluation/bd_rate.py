"""Bjontegaard's delta rate, with the piecewise cubic interpolation that JVET uses."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator


def _log_rate(rates: ArrayLike, qualities: ArrayLike) -> PchipInterpolator | None:
    rates, qualities = np.asarray(rates, float), np.asarray(qualities, float)
    finite = np.isfinite(qualities)
    distinct, first = np.unique(qualities[finite], return_index=True)
    return PchipInterpolator(distinct, np.log(rates[finite][first])) if len(distinct) > 1 else None


def bd_rate(anchor_rates: ArrayLike, anchor_qualities: ArrayLike, rates: ArrayLike, qualities: ArrayLike) -> float:
    """The mean change in rate at equal quality, in per cent, over the qualities that both curves span.

    Negative is better than the anchor. Not a number if the curves do not overlap.
    """
    anchor, curve = _log_rate(anchor_rates, anchor_qualities), _log_rate(rates, qualities)
    if anchor is None or curve is None:
        return float("nan")
    low, high = max(anchor.x[0], curve.x[0]), min(anchor.x[-1], curve.x[-1])
    if low >= high:
        return float("nan")
    return float(100 * np.expm1((curve.integrate(low, high) - anchor.integrate(low, high)) / (high - low)))
