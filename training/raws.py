"""Training examples for rawmeta: real raws, and raws simulated from pictures, each with its base fitted."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from tqdm import tqdm

from ..base.errors import TriptychError, warn
from ..batch.folders import find_pictures
from ..batch.pairs import find_pairs
from ..codec.pack.encoder.choose_guide import choose_guide
from ..codec.pack.encoder.infer_sensor import infer_sensor
from ..codec.rawmeta.bitstream.mosaic import Sensor
from ..codec.rawmeta.bitstream.warp import Warp
from ..codec.rawmeta.encoder.base_fit import fit_base, typical_residual
from ..codec.rawmeta.encoder.guided_mosaic import GuidedMosaic
from ..codec.rawmeta.encoder.noise import NoiseEstimate, estimate_noise
from ..codec.rawmeta.encoder.residual_layer import remove_outliers
from ..codec.rawmeta.encoder.value_map import ValueMaps, find_value_maps
from ..formats.picture_files import read_picture
from ..formats.raws.image import RawImage
from ..formats.raws.reading import read_raw
from .degradations import degrade_guide, degrade_raw, flip_at_random
from .pictures import random_crop, split_for_validation
from .simulator import simulate_guide, simulate_raw

#: The largest side of a simulated raw.
_SIMULATED_SIDE = 576
#: Before a raw is simulated from it, a picture is shrunk to less than this on its shorter side.
_MAX_PICTURE_SIDE = 1400
#: The least side of an example. Smaller raws are skipped, and smaller pictures enlarged.
_MIN_SIDE = 288
#: A real raw without a JPEG gets this many simulated guides.
_GUIDES_PER_RAW = 3
#: With degradations, each of those guides gives this many examples.
_DEGRADED_VARIANTS = 4
#: Nine bytes are held for each sample, so this is about 3 GB.
_SAMPLE_BUDGET = 330_000_000
#: Real raws are drawn more often than their number would suggest, up to this share of all draws.
_BOOSTED_REAL_SHARE = 0.3
#: But a few files must not be drawn so often that they are learned by heart.
_BOOSTED_SHARE_PER_FILE = 0.05


@dataclass(frozen=True)
class Example:
    """A raw as rawmeta's encoder sees it once the base is fitted, which is where the networks start."""

    sensor: Sensor
    noise: NoiseEstimate
    #: Which sample values the raw uses.
    value_maps: ValueMaps
    #: The usual size of the base's error, as `base_fit.typical_residual` measures it.
    typical_residual: int
    #: The mosaic, its base and its aligned guide.
    scene: GuidedMosaic

    @classmethod
    def prepare(cls, raw: RawImage, guide: np.ndarray | None, aligned: bool, thorough: bool = False) -> "Example":
        """Fit the base of `raw` to the RGB `guide`, and measure the raw's noise and the values that it uses.

        Without a guide, the raw is prepared as for a pack that has none. `aligned` says that a guide of the raw's size
        lies exactly on it, so that no warp need be searched for. `thorough` allows a value map for each plane, and
        outliers.
        """
        if guide is None:
            sensor = infer_sensor(raw.samples)
            mosaic = sensor.to_mosaic(raw.samples)
            scene = choose_guide(mosaic, sensor, [])[0]
        else:
            sensor = Sensor.from_raw(raw)
            mosaic = sensor.to_mosaic(raw.samples)
            warp = (
                Warp.translation(0, 0, -sensor.leading_columns)
                if aligned and guide.shape[:2] == raw.samples.shape
                else None
            )
            _, warped_guide, base = fit_base(mosaic, sensor, guide, warp)
            scene = GuidedMosaic(mosaic, base, warped_guide)
        noise = estimate_noise(mosaic, sensor)
        value_maps = find_value_maps(mosaic, sensor, thorough)
        typical = typical_residual(mosaic, scene.base, sensor)
        return cls(sensor, noise, value_maps, typical, remove_outliers(scene, value_maps.outliers))

    def crop(self, side: int, rng: np.random.Generator) -> "Example":
        """Cut the example to a random square of at most `side` samples, which starts on an even row and column."""
        top, left = (2 * rng.integers(max(size - side, 0) // 2 + 1) for size in self.scene.shape)
        return dataclasses.replace(self, scene=self.scene.collage([np.s_[top : top + side, left : left + side]]))


def _aligned_example(raw: RawImage, guide: np.ndarray, rng: np.random.Generator, degrade: bool) -> Example:
    """Make an example of `raw` and a `guide` rendered from it. `degrade` flips and degrades both at random."""
    if not degrade:
        return Example.prepare(raw, guide, aligned=True)
    if guide.shape[:2] == raw.samples.shape[:2]:
        raw, guide = flip_at_random(raw, guide, rng)
    return Example.prepare(degrade_raw(raw, rng), degrade_guide(guide, rng), aligned=True, thorough=True)


def raw_from_picture(path: Path, rng: np.random.Generator) -> RawImage:
    """Simulate a raw from a random part of the picture at `path`."""
    image = Image.fromarray(read_picture(path).rgb8())
    short_side = min(image.size)
    # Shrinking hides the picture's own noise and JPEG blocks.
    factor = rng.uniform(0.5, 0.9) * min(1, _MAX_PICTURE_SIDE / short_side)
    factor = max(factor, _MIN_SIDE / short_side)
    image = image.resize([round(side * factor) for side in image.size], Image.Resampling.BICUBIC)
    return simulate_raw(random_crop(np.asarray(image), _SIMULATED_SIDE, rng), rng)


def _simulated_example(path: Path, rng: np.random.Generator, degrade: bool) -> Example:
    """Simulate a raw and its guide from a random part of the picture at `path`. `degrade` adds random degradations."""
    raw = raw_from_picture(path, rng)
    return _aligned_example(raw, simulate_guide(raw, rng), rng, degrade)


def _real_examples(path: Path, jpeg: Path | None, rng: np.random.Generator, degrade: bool) -> Iterator[Example]:
    """Yield examples of the raw at `path`: one with the camera's `jpeg` as its guide, or several with simulated guides.

    With `degrade`, each simulated guide gives several examples with random degradations.
    """
    raw = read_raw(path)
    if min(raw.samples.shape[:2]) < _MIN_SIDE:
        raise TriptychError(f"it is under {_MIN_SIDE} samples a side", path=path)
    if jpeg is not None:
        yield Example.prepare(raw, read_picture(jpeg).rgb8(), aligned=False)
        return
    for _ in range(_GUIDES_PER_RAW):
        guide = simulate_guide(raw, rng)
        for _ in range(_DEGRADED_VARIANTS if degrade else 1):
            yield _aligned_example(raw, guide, rng, degrade)


@dataclass(frozen=True)
class _ExampleLoader:
    """Turns files into examples, cropped so that they fit in memory."""

    #: Every real raw, with its camera's JPEG or None. Any other file is a picture to simulate a raw from.
    jpeg_by_raw: dict[Path, Path | None]
    #: Simulated examples are cropped to this side, and real ones to twice it.
    side: int
    degrade: bool
    #: Whether to hide the progress bar.
    quiet: bool

    def _load_file(self, path: Path, rng: np.random.Generator) -> list[Example]:
        """Return the cropped examples that the raw or picture at `path` gives."""
        if path not in self.jpeg_by_raw:
            return [_simulated_example(path, rng, self.degrade).crop(self.side, rng)]
        examples = _real_examples(path, self.jpeg_by_raw[path], rng, self.degrade)
        return [example.crop(2 * self.side, rng) for example in examples]

    def load(self, files: list[Path], rng: np.random.Generator) -> list[Example]:
        """Make examples of `files` in random order, until the memory budget is spent. Unreadable files are skipped."""
        examples: list[Example] = []
        for index in tqdm(rng.permutation(len(files)), desc="preparing", leave=False, disable=self.quiet or None):
            try:
                examples += self._load_file(files[index], rng)
            except TriptychError as error:
                warn(f"skipped {error}")
            if sum(example.scene.mosaic.size for example in examples) > _SAMPLE_BUDGET:
                warn("not every file fits in memory; another --seed draws others")
                break
        return examples


def find_sources(folders: list[Path]) -> tuple[dict[Path, Path | None], list[Path]]:
    """List the raws in `folders`, each with its camera's JPEG or None; and the pictures that belong to no raw."""
    jpeg_by_raw = {pair.raw: pair.jpeg for folder in folders for pair in find_pairs(folder) if pair.raw}
    paired = {*jpeg_by_raw, *jpeg_by_raw.values()}
    unpaired = [path for folder in folders for path in find_pictures(folder) if path not in paired]
    return jpeg_by_raw, unpaired


def real_share(raw_count: int, picture_count: int) -> float:
    """Return the share of training draws for real raws, if there are so many of them, and so many other pictures."""
    boosted_share = min(_BOOSTED_REAL_SHARE, _BOOSTED_SHARE_PER_FILE * raw_count)
    return max(boosted_share, raw_count / (raw_count + picture_count))


class RawSet:
    """The examples that rawmeta is trained and validated on, held in memory."""

    def __init__(self, folders: list[Path], seed: int, quiet: bool, degrade: bool = False) -> None:
        """Load `folders`. Raws are paired with their JPEGs or get simulated ones; other pictures become simulated raws.

        `seed` fixes the random choices, and `quiet` hides the progress bar. With `degrade`, which the residual layer is
        trained with, many examples get more noise, fewer levels or a worse guide.
        """
        jpeg_by_raw, unpaired = find_sources(folders)
        raws, validation_raws = split_for_validation(list(jpeg_by_raw))
        pictures, validation_pictures = split_for_validation(unpaired)
        examples_per_raw = _GUIDES_PER_RAW * (_DEGRADED_VARIANTS if degrade else 1)
        example_count = len(raws) * examples_per_raw + len(pictures)
        side = max(_MIN_SIDE, int(np.sqrt(_SAMPLE_BUDGET / max(example_count, 1))))

        loader = _ExampleLoader(jpeg_by_raw, side, degrade, quiet)
        rng = np.random.default_rng(seed)
        self._real = loader.load(raws, rng)
        self._simulated = loader.load(pictures, rng)
        self.validation = loader.load(validation_raws + validation_pictures, np.random.default_rng(0))
        if not (self._real or self._simulated) or not self.validation:
            raise TriptychError("it holds no raws or pictures that can be read", "name a folder that does", folders[0])
        self._real_share = real_share(len(raws), len(pictures))

    def choose(self, rng: np.random.Generator) -> Example:
        """Draw one training example at random. Where real raws are few, they are favoured over simulated ones."""
        if self._real and self._simulated:
            examples = self._real if rng.random() < self._real_share else self._simulated
        else:
            examples = self._real or self._simulated
        return examples[rng.integers(len(examples))]
