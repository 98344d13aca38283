"""How a compressed RAF arranges its samples in lines of one colour, and predicts and quantises them.

The mosaic is cut into vertical **blocks** of 768 columns, and each block into **bands** of six rows. A band has six
**lines** of green, one for each row, and three each of red and blue, one for each pair of rows. A line of an X-Trans
sensor has two positions for every three columns, so some positions have no sample. These **gaps** are interpolated.

The rest follows JPEG-LS (ITU T.87), whose NEAR is called the **tolerance** here, and `q_base` by other readers of RAF.
All this is the reference of `kernels/src/cameras/fujifilm_lines.h`.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ... import kernels

BLOCK_COLUMNS = 768
BAND_ROWS = 6
SAMPLE_BITS = (12, 14, 16)
RED, GREEN, BLUE = range(3)
#: In place of a sample's index, this marks a position that has no sample.
GAP = -1
#: Quantisers 0 to 2 are for flat areas, and have those tolerances. This one has its band's.
MAIN_QUANTISER = 3

#: Every compressed RAF has one of these two patterns at its top left corner.
_BAYER = np.array([[RED, GREEN], [GREEN, BLUE]])
_X_TRANS = np.array([list(row) for row in ("110112", "112110", "201021", "112110", "110112", "021201")]).astype(int)
#: Flat quantiser `n` is for positions whose two gradients' magnitudes add up to at most `n` plus this.
_FLAT_GRADIENTS = 5
#: A gradient's class is the number of thresholds that its magnitude reaches. Each is `slope * tolerance + base`.
_THRESHOLD_SLOPES = np.array([1, 3, 5, 7])
_THRESHOLD_BASES = np.array([1, 18, 67, 276])


@dataclass(frozen=True)
class Block:
    """The parameters of one vertical block."""

    #: Of each sample.
    bits: int
    is_x_trans: bool
    #: One byte for each band: the largest error that its quantiser allows. All are zero in a lossless file.
    tolerances: bytes

    @property
    def shape(self) -> tuple[int, int]:
        """The block's rows and columns."""
        return BAND_ROWS * len(self.tolerances), BLOCK_COLUMNS

    @property
    def highest(self) -> int:
        """The highest value that a sample can have."""
        return (1 << self.bits) - 1

    def to_struct(self) -> kernels.Struct:
        """Return the C struct that describes this block to the kernels."""
        kernels.require(self.bits in SAMPLE_BITS, "a sample has 12, 14 or 16 bits")
        tolerances = np.frombuffer(self.tolerances, np.uint8)
        return kernels.compiled().struct(
            "RafBlock", bands=len(tolerances), bits=self.bits, is_x_trans=self.is_x_trans, tolerances=tolerances
        )


@cache
def band_sites(is_x_trans: bool, colour: int) -> np.ndarray:
    """Return, as (lines, positions), the index of each sample of one `colour` in a flattened band of 6 x 768.

    `colour` is `RED`, `GREEN` or `BLUE`. Green has a line for each row, and the others one for each pair of rows. The
    pattern is X-Trans if `is_x_trans`, and otherwise Bayer. A position without a sample has `GAP`.
    """
    pattern = _X_TRANS if is_x_trans else _BAYER
    colours = np.tile(pattern, (BAND_ROWS // len(pattern), BLOCK_COLUMNS // len(pattern)))
    rows, columns = np.nonzero(colours == colour)
    lines = rows if colour == GREEN else rows // 2
    positions = columns // 3 * 2 + (columns % 3 > 0) if is_x_trans else columns // 2
    sites = np.full((lines.max() + 1, positions.max() + 1), GAP)
    sites[lines, positions] = rows * BLOCK_COLUMNS + columns
    return sites


@dataclass(frozen=True)
class Predictions:
    """What the camera expects of the samples at the even, or at the odd, positions of a line. Each is (samples,)."""

    positions: np.ndarray
    #: The samples' indices in the flattened block.
    indices: np.ndarray
    values: np.ndarray
    quantisers: np.ndarray
    tolerances: np.ndarray
    #: From -40 to 40. A negative one stands for its opposite, with the error's sign changed.
    contexts: np.ndarray

    @property
    def step(self) -> np.ndarray:
        """The distance between the values that each sample can take."""
        return 2 * self.tolerances + 1

    def steps_to(self, samples: np.ndarray) -> np.ndarray:
        """Return how many steps lead from each predicted value to its one of `samples`.

        Where clipping has put a sample between two steps, it is the one that lies outside the samples' range. A step is
        the distance between the values that a RAF allows a sample: twice its tolerance, plus one.
        """
        difference = samples - self.values
        return np.where(samples == 0, difference // self.step, -(-difference // self.step))


def _gradient_classes(gradients: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Return the class, from -4 to 4, of each of `gradients` (n,) under its one of `tolerances` (n,).

    A gradient is the difference of two neighbouring samples. Its class is its sign, times the number of thresholds that
    its magnitude reaches.
    """
    thresholds = tolerances[:, None] * _THRESHOLD_SLOPES + _THRESHOLD_BASES
    return np.sign(gradients) * (np.abs(gradients)[:, None] >= thresholds).sum(1)


class Lines:
    """Walks down the lines of one colour of a block, and predicts their samples as the camera does.

    For each line, call `start_line`, and then `predict` and `store` for its even positions, and again for its odd ones.
    """

    def __init__(self, block: Block, colour: int) -> None:
        """Start above the first line of one `colour` (`RED`, `GREEN` or `BLUE`) of a RAF's `block`."""
        self._block = block
        self._band_sites = band_sites(block.is_x_trans, colour)
        #: The number of lines in the whole block.
        self.count = len(self._band_sites) * len(block.tolerances)
        self._line = -1
        # Each line has a border on either side, so position `n` is at index `n + 1`.
        self._current, self._above, self._two_above = np.zeros((3, self._band_sites.shape[1] + 2), np.int64)

    def start_line(self) -> None:
        """Move on to the next line: copy its borders from the ends of the line above, and fill its gaps.

        Gaps are the positions of an X-Trans line that have no sample. The borders are one extra position at either end.
        """
        self._line += 1
        self._current, self._above, self._two_above = self._two_above, self._current, self._above
        self._current[[0, -1]] = self._above[[1, -2]]
        gaps = 1 + np.flatnonzero(self._band_sites[self._line % len(self._band_sites)] == GAP)
        self._current[gaps] = self._predict_from_above(gaps)

    def _predict_from_above(self, at: np.ndarray) -> np.ndarray:
        """Predict the current line at the indices `at`, from the value above each and two of that one's neighbours.

        The value two above replaces the left or the right neighbour, if that is the most unlike of the three.
        """
        above = self._above[at]
        neighbours = np.stack([self._above[at - 1], self._above[at + 1], self._two_above[at]])
        left, right, two_above = neighbours
        left_distance, right_distance, upper_distance = np.abs(neighbours - above)
        drops_left = left_distance > np.maximum(right_distance, upper_distance)
        drops_right = right_distance > np.maximum(left_distance, upper_distance)
        return (2 * above + np.where(drops_left, two_above, left) + np.where(drops_right, two_above, right)) >> 2

    def _predict_from_sides(self, at: np.ndarray) -> np.ndarray:
        """Predict the current line at the indices `at` from both sides, and from above if that is a peak or a dip."""
        above = self._above[at]
        sides = self._current[at - 1] + self._current[at + 1]
        is_extreme = (above - self._above[at - 1]) * (above - self._above[at + 1]) > 0
        return np.where(is_extreme, (sides + 2 * above) >> 2, sides >> 1)

    def predict(self, is_odd: bool) -> Predictions:
        """Return what the camera expects of the samples at the current line's odd positions, or at its even ones.

        `is_odd` chooses which. The result has each sample's place, predicted value, quantiser, tolerance and context.
        """
        band, line = divmod(self._line, len(self._band_sites))
        sites = self._band_sites[line]
        positions = 2 * np.flatnonzero(sites[is_odd::2] != GAP) + is_odd
        at = positions + 1
        above, above_left = self._above[at], self._above[at - 1]
        if is_odd:
            values = self._predict_from_sides(at)
            first, second = above - above_left, above_left - self._current[at - 1]
        else:
            values = self._predict_from_above(at)
            first, second = above - self._two_above[at], above_left - above

        band_tolerance = self._block.tolerances[band]
        flat_quantisers = np.maximum(np.abs(first) + np.abs(second) - _FLAT_GRADIENTS, 0)
        is_flat = flat_quantisers < min(band_tolerance, MAIN_QUANTISER)
        quantisers = np.where(is_flat, flat_quantisers, MAIN_QUANTISER)
        tolerances = np.where(is_flat, flat_quantisers, band_tolerance)
        class_weights = np.where(is_flat, 3, 9)
        contexts = class_weights * _gradient_classes(first, tolerances) + _gradient_classes(second, tolerances)
        indices = band * BAND_ROWS * BLOCK_COLUMNS + sites[positions]
        return Predictions(positions, indices, values, quantisers, tolerances, contexts)

    def store(self, predictions: Predictions, samples: np.ndarray) -> None:
        """Put into the current line the `samples` (n,) that these `predictions` were for.

        Only the predictions' positions in the line are used.
        """
        self._current[predictions.positions + 1] = samples
