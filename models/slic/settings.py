"""The sizes of a slic model. They are stored in its checkpoint and covered by its hash, so no field may be renamed."""

from dataclasses import dataclass

from ...formats.checkpoint import added_later
from ...formats.slic_constants import BLOCK, SCALAR_CHANNELS

#: The transforms work at three resolutions: fine, middle and coarse, which are 1/4, 1/8 and 1/16 of the picture's.
_RESOLUTIONS = 3
_MIN_WIDTH = 2
_MAX_DEPTH = 8
#: The margin of the analysis's tiles in version 2, in latent positions.
_V2_ANALYSIS_REACH = 4


@dataclass(frozen=True)
class BranchSettings:
    """The sizes of one branch of a model: luma's or chroma's."""

    #: The number of latent channels in each group, in coding order. Each plane has at most 256 coefficients in all.
    groups: tuple[int, ...]
    #: The transforms' feature channels at the fine, middle and coarse resolutions.
    widths: tuple[int, ...]
    #: The number of residual blocks at those three resolutions.
    analysis_depths: tuple[int, ...]
    synthesis_depths: tuple[int, ...]
    #: The channels of the hyper-latent.
    hyper_channels: int
    #: The feature channels of the hyper transforms, and the length of the context model's summary of a position.
    summary_width: int
    #: The width of the layers that predict means and scales.
    entropy_width: int
    #: Whether decoded symbols inform the probabilities of later ones (the paper's Table II).
    context: bool = True
    #: Whether the branch is of version 2, which has tunes and a trellis. The next two fields need that.
    tuned: bool = added_later(False)
    #: Whether one channel, counted in the first group, is the step map and not a coefficient. Only luma has it.
    step_map: bool = added_later(False)
    #: Whether luma's symbols inform this branch's probabilities.
    sees_luma: bool = added_later(False)

    def __post_init__(self) -> None:
        """Raise `ValueError` if these sizes describe no branch that can be built. A checkpoint may hold anything."""
        lengths = {len(self.widths), len(self.analysis_depths), len(self.synthesis_depths)}
        if not self.groups or lengths != {_RESOLUTIONS}:
            raise ValueError("a branch needs a channel group, three widths and three depths each way")
        if min(*self.groups, *self.widths, self.hyper_channels, self.summary_width, self.entropy_width) < _MIN_WIDTH:
            raise ValueError(f"every width must be at least {_MIN_WIDTH}")
        if max(*self.analysis_depths, *self.synthesis_depths) > _MAX_DEPTH:
            raise ValueError(f"no depth may pass {_MAX_DEPTH}")
        if any(width % 2 for width in self.widths):
            raise ValueError("the transforms' widths must be even")

    @property
    def channels(self) -> int:
        """The number of the latent's channels, over all groups."""
        return sum(self.groups)

    @property
    def coefficients(self) -> int:
        """The number of the latent's channels that are transform coefficients: all but the step map."""
        return self.channels - 1 if self.step_map else self.channels

    @property
    def group_slices(self) -> list[slice]:
        """The range of latent channels that each group covers, in coding order."""
        starts = [sum(self.groups[:index]) for index in range(len(self.groups))]
        return [slice(start, start + size) for start, size in zip(starts, self.groups, strict=True)]


@dataclass(frozen=True)
class SlicSettings:
    """The sizes of a whole model."""

    luma: BranchSettings
    chroma: BranchSettings

    def __post_init__(self) -> None:
        """Raise `ValueError` if the two branches do not fit together as a model of one format version."""
        luma, chroma = self.branches
        if luma.coefficients > BLOCK**2 or chroma.channels > 2 * BLOCK**2:
            raise ValueError("each plane may have at most 256 channels")
        if chroma.channels % 2:
            raise ValueError("both chroma planes must have the same number of channels")
        if luma.tuned != chroma.tuned:
            raise ValueError("tunes need both branches")
        if luma.step_map != luma.tuned or chroma.step_map:
            raise ValueError("a step map belongs to a model with tunes, and to its luma alone")
        if luma.sees_luma or (chroma.sees_luma and not chroma.tuned):
            raise ValueError("only chroma sees luma, and only in a model with tunes")
        if luma.tuned and min(luma.groups[0], chroma.groups[0]) <= SCALAR_CHANNELS:
            raise ValueError("with tunes, the first groups need three channels")
        if luma.tuned and luma.coefficients < BLOCK**2:
            raise ValueError("with tunes, luma needs every frequency")

    @property
    def branches(self) -> tuple[BranchSettings, BranchSettings]:
        """Luma's settings and chroma's, in the order of the branches' indices."""
        return self.luma, self.chroma

    @property
    def tuned(self) -> bool:
        """Whether the model has tunes, as those of format version 2 do."""
        return self.luma.tuned

    @property
    def version(self) -> int:
        """The version of the file format that a model with these settings writes."""
        return 2 if self.tuned else 1

    @property
    def reach(self) -> int:
        """The margin that a transform's tile needs: how many latent positions away an input still affects an output.

        In principle an input reaches three further, but with the shipped weights that changes under a tenth of a level.
        """
        all_depths = [
            depths for branch in self.branches for depths in (branch.analysis_depths, branch.synthesis_depths)
        ]
        return max(1 + -(-fine // 2) + middle + 2 * coarse for fine, middle, coarse in all_depths)

    @property
    def analysis_reach(self) -> int:
        """The margin of the analysis's tiles, in latent positions.

        Version 2 takes less than `reach`, for speed. That changes a few symbols beside a seam, which harms no decoder.
        """
        return min(self.reach, _V2_ANALYSIS_REACH) if self.tuned else self.reach


PRESETS = {
    "standard": SlicSettings(
        luma=BranchSettings(
            groups=(15, 56, 185),
            widths=(48, 80, 112),
            analysis_depths=(1, 0, 1),
            synthesis_depths=(2, 0, 1),
            hyper_channels=16,
            summary_width=64,
            entropy_width=160,
        ),
        chroma=BranchSettings(
            groups=(16, 96, 400),
            widths=(24, 32, 48),
            analysis_depths=(0, 0, 1),
            synthesis_depths=(1, 0, 1),
            hyper_channels=8,
            summary_width=32,
            entropy_width=80,
        ),
    ),
    "tuned": SlicSettings(
        luma=BranchSettings(
            groups=(16, 20, 36, 185),
            widths=(48, 80, 112),
            analysis_depths=(2, 1, 1),
            synthesis_depths=(3, 1, 1),
            hyper_channels=16,
            summary_width=64,
            entropy_width=160,
            tuned=True,
            step_map=True,
        ),
        chroma=BranchSettings(
            groups=(16, 32, 64, 400),
            widths=(24, 32, 48),
            analysis_depths=(1, 0, 1),
            synthesis_depths=(2, 0, 1),
            hyper_channels=8,
            summary_width=32,
            entropy_width=80,
            tuned=True,
            sees_luma=True,
        ),
    ),
    "paper": SlicSettings(
        luma=BranchSettings(
            groups=(256,),
            widths=(192, 192, 192),
            analysis_depths=(1, 1, 1),
            synthesis_depths=(2, 1, 1),
            hyper_channels=128,
            summary_width=128,
            entropy_width=384,
        ),
        chroma=BranchSettings(
            groups=(192,),
            widths=(80, 80, 80),
            analysis_depths=(1, 1, 1),
            synthesis_depths=(2, 1, 1),
            hyper_channels=64,
            summary_width=96,
            entropy_width=256,
        ),
    ),
}
