"""The sizes of a slic model. They are stored in its checkpoint."""

from dataclasses import dataclass

from ...formats.checkpoint import added_later
from ...formats.slic_constants import SCALAR_CHANNELS

#: Pixels along one side of a latent position.
BLOCK = 16
#: Latent positions along one side of a hyper-latent position.
HYPER_BLOCK = 4

#: The 12 positions that a 5x5 masked context sees, as (row, column) offsets.
CAUSAL_OFFSETS = tuple((row, column) for row in (-2, -1, 0) for column in range(-2, 3) if (row, column) < (0, 0))
#: Those of them that touch the position being coded.
NEAREST_OFFSETS = ((-1, -1), (-1, 0), (-1, 1), (0, -1))


@dataclass(frozen=True)
class BranchSettings:
    #: Latent channels, in the groups in which a position is coded. At most 256 for each plane in all.
    groups: tuple[int, ...]
    #: Feature channels of the transforms at 1/4, 1/8 and 1/16 of the resolution.
    widths: tuple[int, ...]
    #: Residual blocks at those three resolutions.
    analysis_depths: tuple[int, ...]
    synthesis_depths: tuple[int, ...]
    hyper_channels: int
    #: Width of the hyper transforms, and of a position's summary in the context.
    summary_width: int
    entropy_width: int
    #: Whether decoded latents inform the probabilities of later ones (the paper's Table II).
    context: bool = True
    #: Whether it is a branch of a model with tunes, which writes version 2 of the format. The rest needs that.
    tuned: bool = added_later(False)
    #: Whether one channel, counted in the first group, is the step map and no coefficient. Luma alone has it.
    step_map: bool = added_later(False)
    #: Whether luma's symbols inform this branch's probabilities.
    sees_luma: bool = added_later(False)

    def __post_init__(self) -> None:
        if not self.groups or {len(self.widths), len(self.analysis_depths), len(self.synthesis_depths)} != {3}:
            raise ValueError("a branch needs a channel group, three widths and three depths each way")
        if min(*self.groups, *self.widths, self.hyper_channels, self.summary_width, self.entropy_width) < 2:
            raise ValueError("every width must be at least 2")
        if max(*self.analysis_depths, *self.synthesis_depths) > 8 or any(width % 2 for width in self.widths):
            raise ValueError("no depth may pass 8, and the transforms' widths must be even")

    @property
    def channels(self) -> int:
        return sum(self.groups)

    @property
    def coefficients(self) -> int:
        return self.channels - self.step_map

    @property
    def group_slices(self) -> list[slice]:
        starts = [sum(self.groups[:index]) for index in range(len(self.groups))]
        return [slice(start, start + size) for start, size in zip(starts, self.groups, strict=True)]


@dataclass(frozen=True)
class SlicSettings:
    luma: BranchSettings
    chroma: BranchSettings

    def __post_init__(self) -> None:
        if self.luma.coefficients > BLOCK**2 or self.chroma.channels > 2 * BLOCK**2 or self.chroma.channels % 2:
            raise ValueError("each plane must have the same number of channels, at most 256")
        luma, chroma = self.luma, self.chroma
        if not luma.tuned == luma.step_map == chroma.tuned or chroma.step_map or luma.sees_luma:
            raise ValueError("tunes need both branches, and a step map in luma alone")
        if chroma.sees_luma and not luma.tuned:
            raise ValueError("chroma sees luma only in a model with tunes")
        if luma.tuned and (min(luma.groups[0], chroma.groups[0]) <= SCALAR_CHANNELS or luma.coefficients < BLOCK**2):
            raise ValueError("with tunes, the first groups need three channels, and luma every frequency")

    @property
    def tuned(self) -> bool:
        return self.luma.tuned

    @property
    def reach(self) -> int:
        """How many latent positions away a transform's input still matters to its output.

        In principle it reaches three further, but with the shipped weights that changes under a tenth of a level.
        """
        stacks = [
            depths for each in (self.luma, self.chroma) for depths in (each.analysis_depths, each.synthesis_depths)
        ]
        return max(1 + -(-fine // 2) + middle + 2 * coarse for fine, middle, coarse in stacks)

    @property
    def analysis_reach(self) -> int:
        """With tunes, a little less. That changes a few symbols beside a seam, and no decoder minds."""
        return min(self.reach, 4) if self.tuned else self.reach


PRESETS = {
    "standard": SlicSettings(
        luma=BranchSettings((15, 56, 185), (48, 80, 112), (1, 0, 1), (2, 0, 1), 16, 64, 160),
        chroma=BranchSettings((16, 96, 400), (24, 32, 48), (0, 0, 1), (1, 0, 1), 8, 32, 80),
    ),
    "tuned": SlicSettings(
        luma=BranchSettings(
            (16, 20, 36, 185), (48, 80, 112), (2, 1, 1), (3, 1, 1), 16, 64, 160, tuned=True, step_map=True
        ),
        chroma=BranchSettings(
            (16, 32, 64, 400), (24, 32, 48), (1, 0, 1), (2, 0, 1), 8, 32, 80, tuned=True, sees_luma=True
        ),
    ),
    "paper": SlicSettings(
        luma=BranchSettings((256,), (192, 192, 192), (1, 1, 1), (2, 1, 1), 128, 128, 384),
        chroma=BranchSettings((192,), (80, 80, 80), (1, 1, 1), (2, 1, 1), 64, 96, 256),
    ),
}
