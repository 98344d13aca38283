"""Training examples for rawmeta: real raws, and raws simulated from pictures, each with its layer 1 applied."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from tqdm import tqdm

from ..base.errors import TriptychError, warn
from ..batch.folders import find_pictures
from ..batch.pairs import find_pairs
from ..codec.pack.encoder.choose_guide import guided_scene
from ..codec.pack.encoder.infer_sensor import sensor_of
from ..codec.rawmeta.bitstream.mosaic import Sensor
from ..codec.rawmeta.bitstream.warp import Warp
from ..codec.rawmeta.encoder.base_fit import fit_base, typical_residual
from ..codec.rawmeta.encoder.noise import Noise, estimate_noise
from ..codec.rawmeta.encoder.residual_layer import without_outliers
from ..codec.rawmeta.encoder.scene import Scene
from ..codec.rawmeta.encoder.value_map import ValueMaps, find_value_maps
from ..formats.picture_files import read_picture
from ..formats.raws.image import RawImage
from ..formats.raws.reading import read_raw
from .degradations import harder_raw, poorer_guide, turned
from .pictures import hold_back, random_crop
from .simulator import simulate_guide, simulate_raw

_SIMULATED_SIDE = 576
_MIN_SIDE = 288
_RENDERINGS = 3
#: With hardships, each rendering of a real raw gives this many examples.
_VARIANTS = 4
#: Nine bytes are held for each sample, so this is about 3 GB.
_SAMPLE_BUDGET = 330_000_000
#: Few real raws must not be drawn so often that they are learned by heart.
_REAL_SHARE, _REAL_SHARE_PER_FILE = 0.3, 0.05


@dataclass(frozen=True)
class Example:
    sensor: Sensor
    noise: Noise
    maps: ValueMaps
    typical: int
    scene: Scene

    @classmethod
    def of(cls, raw: RawImage, guide: np.ndarray | None, aligned: bool, exacting: bool = False) -> "Example":
        """Without a guide it is seen as a pack sees it. `exacting` is as for `find_value_maps`."""
        sensor = sensor_of(raw.samples) if guide is None else Sensor.of(raw)
        mosaic = sensor.to_mosaic(raw.samples)
        if guide is None:
            scene = guided_scene(mosaic, sensor, [])[0]
        else:
            warp = Warp.shift(0, 0, -sensor.lead) if aligned and guide.shape[:2] == raw.samples.shape else None
            _, warped, base = fit_base(mosaic, sensor, guide, warp)
            scene = Scene(mosaic, base, warped)
        noise, maps = estimate_noise(mosaic, sensor), find_value_maps(mosaic, sensor, exacting)
        return cls(
            sensor, noise, maps, typical_residual(mosaic, scene.base, sensor), without_outliers(scene, maps.outliers)
        )

    def crop(self, side: int, rng: np.random.Generator) -> "Example":
        top, left = (2 * rng.integers(max(size - side, 0) // 2 + 1) for size in self.scene.shape)
        return dataclasses.replace(self, scene=self.scene.collage([np.s_[top : top + side, left : left + side]]))


def _example(raw: RawImage, guide: np.ndarray, rng: np.random.Generator, hardships: bool) -> Example:
    if not hardships:
        return Example.of(raw, guide, aligned=True)
    raw, guide = turned(raw, guide, rng) if guide.shape[:2] == raw.samples.shape[:2] else (raw, guide)
    return Example.of(harder_raw(raw, rng), poorer_guide(guide, rng), aligned=True, exacting=True)


def _simulated(path: Path, rng: np.random.Generator, hardships: bool) -> Iterator[Example]:
    image = Image.fromarray(read_picture(path).rgb8())
    # Shrinking hides the picture's own noise and JPEG blocks.
    factor = max(rng.uniform(0.5, 0.9) * min(1, 1400 / min(image.size)), _MIN_SIDE / min(image.size))
    image = image.resize([round(side * factor) for side in image.size], Image.Resampling.BICUBIC)
    raw = simulate_raw(random_crop(np.asarray(image), _SIMULATED_SIDE, rng), rng)
    yield _example(raw, simulate_guide(raw, rng), rng, hardships)


def _real(path: Path, jpeg: Path | None, rng: np.random.Generator, hardships: bool) -> Iterator[Example]:
    raw = read_raw(path)
    if min(raw.samples.shape[:2]) < _MIN_SIDE:
        raise TriptychError(f"it is under {_MIN_SIDE} samples a side", path=path)
    if jpeg is not None:
        yield Example.of(raw, read_picture(jpeg).rgb8(), aligned=False)
        return
    for _ in range(_RENDERINGS):
        guide = simulate_guide(raw, rng)
        yield from (_example(raw, guide, rng, hardships) for _ in range(_VARIANTS if hardships else 1))


class RawSet:
    """Raws are paired with their JPEGs, or rendered; every other picture becomes a simulated raw.

    With `hardships`, which only the residual layer meets, many are made harder.
    """

    def __init__(self, folders: list[Path], seed: int, quiet: bool, hardships: bool = False) -> None:
        pairs = {pair.raw: pair.jpeg for folder in folders for pair in find_pairs(folder) if pair.raw}
        taken = {*pairs, *pairs.values()}
        pictures = [path for folder in folders for path in find_pictures(folder) if path not in taken]
        (raws, held_raws), (pictures, held_pictures) = hold_back(list(pairs)), hold_back(pictures)
        count = len(raws) * _RENDERINGS * (_VARIANTS if hardships else 1) + len(pictures)
        side = max(_MIN_SIDE, int(np.sqrt(_SAMPLE_BUDGET / max(count, 1))))

        def load(files: list[Path], rng: np.random.Generator) -> list[Example]:
            examples: list[Example] = []
            for index in tqdm(rng.permutation(len(files)), desc="preparing", leave=False, disable=quiet or None):
                path = files[index]
                try:
                    make = partial(_real, path, pairs[path]) if path in pairs else partial(_simulated, path)
                    made = make(rng, hardships)
                    examples += [example.crop(2 * side if path in pairs else side, rng) for example in made]
                except TriptychError as error:
                    warn(f"skipped {error}")
                if sum(example.scene.mosaic.size for example in examples) > _SAMPLE_BUDGET:
                    warn("not every file fits in memory; another --seed draws others")
                    break
            return examples

        rng = np.random.default_rng(seed)
        self._real, self._simulated = load(raws, rng), load(pictures, rng)
        self.validation = load(held_raws + held_pictures, np.random.default_rng(0))
        if not (self._real or self._simulated) or not self.validation:
            raise TriptychError("it holds no raws or pictures that can be read", "name a folder that does", folders[0])
        own_share = len(raws) / (len(raws) + len(pictures))
        self._real_share = max(min(_REAL_SHARE, _REAL_SHARE_PER_FILE * len(raws)), own_share)

    def choose(self, rng: np.random.Generator) -> Example:
        real = not self._simulated or (bool(self._real) and rng.random() < self._real_share)
        examples = self._real if real else self._simulated
        return examples[rng.integers(len(examples))]
