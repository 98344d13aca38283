"""Entropy-coding a camera's choices for one picture: some before its samples, and the rest after them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...cameras.coding import Choices
from ...entropy import Coder
from ...rawmeta.bitstream.mosaic import Sensor
from .layout import Layout


class ChoiceCoder:
    """Walks a picture's segments, and lets each one's coding put its choices on one ANS stream, or take them from it.

    Call `code_before`, `code_lattice` if the residual layer has no value map, and then `code_after`. Encoder and
    decoder share these steps, so that they cannot drift apart. A decoder passes None for what it does not know yet.
    """

    def __init__(self, coder: Coder, layout: Layout, choices: Sequence[Choices] | None) -> None:
        """Code on `coder` for the segments of `layout`. An encoder gives the `choices` of each, and a decoder None."""
        self._coder = coder
        self._layout = layout
        self._choices = [None] * len(layout.segments) if choices is None else choices
        #: For each segment, the part of its choices that `code_before` has coded.
        self._early_choices: list[Any] = []

    def code_before(self) -> None:
        """Code the part of each segment's choices that must be known before the samples are."""
        self._early_choices = [
            segment.coding.code_choices_before(self._coder, segment.shape, choices)
            for segment, choices in zip(self._layout.segments, self._choices, strict=True)
        ]

    def code_lattice(self, sensor: Sensor, samples: np.ndarray | None) -> np.ndarray | None:
        """Code each sample's step and offset, and return their sums in the shape of the samples.

        Offsets count from the lowest sample of `sensor`. The result is None if the coding has no lattice. A decoder
        passes None for `samples`. `sensor` gives the picture's size, colour pattern and range of sample values.
        """
        if not self._layout.has_lattice:
            return None
        (segment,) = self._layout.segments
        planes = None if samples is None else segment.to_planes(samples)
        return segment.coding.code_lattice(self._coder, segment.shape, self._early_choices[0], planes, sensor.lowest)

    def code_after(self, samples: np.ndarray) -> list[Choices]:
        """Code the rest of the choices, given the picture's `samples`, and return the whole choices of each segment."""
        picture = samples.reshape(len(samples), -1)
        return [
            segment.coding.code_choices_after(self._coder, segment.to_planes(picture), early_choices, choices)
            for segment, early_choices, choices in zip(
                self._layout.segments, self._early_choices, self._choices, strict=True
            )
        ]
