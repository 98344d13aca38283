"""For tests that hold a build against the reference."""

import numpy as np

from triptych import kernels


def on_reference(function, *arguments, **options):
    with kernels.using(kernels.REFERENCE):
        return function(*arguments, **options)


def assert_close(found, expected, share, floor=0):
    """Within `share` of the largest expected value, or of `floor` if that is larger."""
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert np.abs(found - expected).max(initial=0) <= share * np.abs(expected).max(initial=floor)
