"""The residuals that a video encoder's prediction leaves, simulated from still pictures."""

import numpy as np

#: The shares of residuals that are left by a wrong vector, and by a flat prediction. The rest are of a sideways one.
_MOVED_SHARE = 0.55
_FLAT_SHARE = 0.2
#: The deviation of a wrong vector's error along each axis, in pixels.
_VECTOR_ERROR = 2.0
#: The deviation of the change in contrast from one frame to the next.
_CONTRAST_CHANGE = 0.1
#: A sideways prediction continues the row or the column before each run of this many.
_CONTINUED_ROWS = 16


def _shifted(plane: np.ndarray, distance: float, axis: int) -> np.ndarray:
    """Move a `plane` by `distance` pixels along `axis`, by linear interpolation, which blurs it as a codec would."""
    whole, fraction = divmod(distance, 1)
    sources = np.arange(plane.shape[axis]) + int(whole)
    near = plane.take(sources, axis, mode="clip")
    return near + fraction * (plane.take(sources + 1, axis, mode="clip") - near)


def _continued(plane: np.ndarray, axis: int) -> np.ndarray:
    """Predict each run of a `plane`'s rows (`axis` 0) or columns (`axis` 1) by repeating the one before the run."""
    sources = np.arange(plane.shape[axis]) // _CONTINUED_ROWS * _CONTINUED_ROWS - 1
    return plane.take(sources, axis, mode="clip")


def simulate_residual(luma: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return float `luma` (height, width) less one of the predictions that a stream's encoder might have made of it."""
    kind = rng.random()
    if kind < _MOVED_SHARE:
        down, across = rng.normal(0, _VECTOR_ERROR, 2).tolist()
        moved = _shifted(_shifted(luma, down, 0), across, 1)
        return luma - moved - rng.normal(0, _CONTRAST_CHANGE) * (moved - moved.mean())
    if kind < _MOVED_SHARE + _FLAT_SHARE:
        return luma - luma.mean()
    return luma - _continued(luma, int(rng.integers(2)))
