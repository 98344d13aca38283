"""Bjontegaard's delta rate, with the piecewise cubic interpolation that JVET uses."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator


def _log_rate_curve(rates: ArrayLike, qualities: ArrayLike) -> PchipInterpolator | None:
    """Interpolate the natural log of the rate as a function of quality, through a curve's measured points.

    Points of infinite or undefined quality are dropped. Return None if fewer than two distinct qualities remain.
    """
    rates = np.asarray(rates, float)
    qualities = np.asarray(qualities, float)
    is_finite = np.isfinite(qualities)
    distinct_qualities, first_indices = np.unique(qualities[is_finite], return_index=True)
    if len(distinct_qualities) < 2:
        return None
    return PchipInterpolator(distinct_qualities, np.log(rates[is_finite][first_indices]))


def bd_rate(anchor_rates: ArrayLike, anchor_qualities: ArrayLike, rates: ArrayLike, qualities: ArrayLike) -> float:
    """Return the mean change in rate from an anchor curve to another, at equal quality, in per cent.

    Each curve is a list of rates and a list of their qualities. The mean is over the qualities that both span, and is
    NaN if there are none. A negative result means smaller files than the anchor's.
    """
    anchor = _log_rate_curve(anchor_rates, anchor_qualities)
    curve = _log_rate_curve(rates, qualities)
    if anchor is None or curve is None:
        return float("nan")
    low, high = max(anchor.x[0], curve.x[0]), min(anchor.x[-1], curve.x[-1])
    if low >= high:
        return float("nan")
    mean_log_ratio = (curve.integrate(low, high) - anchor.integrate(low, high)) / (high - low)
    return float(100 * np.expm1(mean_log_ratio))
