"""How hard the search works, for each profile and effort. The values were chosen on training clips."""

import math
from dataclasses import dataclass, replace

from ....common.rate_control import DEFAULT_EFFORT, MAX_EFFORT


@dataclass(frozen=True)
class Effort:
    """The limits and shortcuts of the search. The defaults are those of the default effort.

    Sides are logarithms to base 2. A threshold in bits stands for the squared error that so many bits are worth.
    """

    #: The sides of the blocks that are tried.
    largest_block: int = 6
    smallest_block: int = 3
    #: How often a block's mixture may be split into quarters, and the side below which it is not.
    mixture_depth: int = 1
    smallest_mixture: int = 2
    #: A square with less error than the first gets no mixture, and one that costs less than the second is not split.
    mixture_bits: float = 16
    mixture_split_bits: float = 110
    #: Whether grid mixtures are tried above 4 samples a side, where free ones could serve too.
    uses_grids: bool = True
    #: The network is asked for a free mixture where the grid mixture takes this many bits.
    proposal_bits: float = 40
    #: The rounds in which each of the network's kernels may then move by one place.
    kernel_moves: int = 0
    #: Whether a block's edges may overlap its neighbours'.
    overlaps: bool = True
    #: How many of the candidate vectors are tried, besides the zero vector.
    candidates: int = 3
    #: The rounds in which a vector may move by a quarter of a sample.
    vector_rounds: int = 1
    #: Every so many directions of a new block are tried first, and then those between. With 0, only the smooth one is.
    direction_stride: int = 4
    #: A new block is tried if motion takes this many bits, and painted if its error is within this factor of that.
    new_bits: float = 22
    new_ratio: float = 1.2
    #: Whether every promising mode is given mixtures before one is chosen, and not only the best prediction.
    compares_all: bool = False
    #: A block is skipped without a search if its error is under `skip_bits`, plus this factor times what the last
    #: search left there. The first factor is for the zero vector, and the second for others.
    still_ratio: float = 1.1
    moving_ratio: float = 0.6
    skip_bits: float = 30
    #: No vector is sought for a block whose best candidate leaves less error than this.
    search_bits: float = 70
    #: A large block's vector is sought far away too if each sample has more error than this.
    far_search_bits: float = 0.5
    #: A block is not split if it takes fewer bits than the first, and costs less than the second times its side.
    split_bits: float = 45
    split_error: float = 12
    #: A superblock is split without a search if its best candidate leaves more error than this.
    superblock_bits: float = 400


_DEFAULT = Effort()
_QUICK = replace(_DEFAULT, smallest_block=4, smallest_mixture=3, moving_ratio=1, skip_bits=50, split_bits=70)
_QUICKEST = replace(
    _QUICK,
    largest_block=5,
    smallest_block=5,
    mixture_depth=2,
    mixture_bits=50,
    mixture_split_bits=500,
    proposal_bits=200,
    overlaps=False,
    candidates=1,
    direction_stride=0,
    new_bits=60,
    still_ratio=1.2,
    moving_ratio=1.2,
    skip_bits=120,
    search_bits=400,
    far_search_bits=6,
    vector_rounds=0,
)
_CAREFUL = replace(
    _DEFAULT,
    superblock_bits=math.inf,
    skip_bits=20,
    new_bits=15,
    still_ratio=1,
    mixture_bits=9,
    mixture_split_bits=40,
    candidates=5,
    vector_rounds=2,
    moving_ratio=0,
    search_bits=20,
    split_bits=20,
    split_error=3,
)
_COMPARING = replace(_CAREFUL, compares_all=True, new_bits=0)
_THOROUGH = replace(_COMPARING, mixture_depth=2, kernel_moves=1, proposal_bits=32, still_ratio=0.8, skip_bits=14)
_EFFORTS = {
    1: _QUICKEST,
    2: _QUICK,
    3: _DEFAULT,
    4: _CAREFUL,
    5: _COMPARING,
    6: _THOROUGH,
    7: replace(_THOROUGH, proposal_bits=26, kernel_moves=2, still_ratio=0, skip_bits=10, split_error=1),
    8: replace(_THOROUGH, proposal_bits=20, kernel_moves=3, still_ratio=0, skip_bits=6, split_bits=0, vector_rounds=4),
    9: replace(_THOROUGH, proposal_bits=14, kernel_moves=5, still_ratio=0, skip_bits=4, split_bits=0, vector_rounds=6),
}
#: The adaptive profile is the real-time one at an effort that is higher by this.
_ADAPTIVE_LEAD = 4
#: The paper's blocks have 16 samples a side.
_PAPER_BLOCK = 4
#: The quickest search also gives up this many points of quality, since a coarser step leaves fewer blocks to search.
_QUICKEST_QUALITY_LOSS = 8


def quality_loss(profile: str, effort: int) -> int:
    """Return the points by which `profile` at `effort` lowers the quality that is asked for, to save time."""
    return _QUICKEST_QUALITY_LOSS if effort_for(profile, effort) is _QUICKEST else 0


def effort_for(profile: str, effort: int) -> Effort:
    """Return the search of the `profile` "realtime", "adaptive" or "paper", at an `effort` from 1 to 9.

    The search is given as its limits and shortcuts, such as which sizes of block it tries.
    """
    if profile == "adaptive":
        return _EFFORTS[min(effort + _ADAPTIVE_LEAD, MAX_EFFORT)]
    if profile == "realtime":
        return _EFFORTS[effort]
    return replace(
        _EFFORTS[effort],
        largest_block=_PAPER_BLOCK,
        smallest_block=_PAPER_BLOCK,
        mixture_depth=0,
        uses_grids=False,
        proposal_bits=0,
        kernel_moves=max(effort - DEFAULT_EFFORT, 0),
        direction_stride=0,
    )
