"""Training the light layer's network: its data and its loss.

Its features do not depend on its own predictions. So they are traced once, into a row for each of a sample of coded
samples: the features, followed by the labels.
"""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..base.errors import TriptychError, warn
from ..codec.pack.encoder.infer_sensor import infer_sensor
from ..codec.rawmeta.bitstream.context import FEATURE_ONE
from ..codec.rawmeta.encoder.light_coding import find_light_value_maps, trace_light
from ..codec.rawmeta.encoder.light_fit import fit_light_layer
from ..codec.rawmeta.encoder.value_map import replace_outliers
from ..formats.checkpoint import Checkpoint
from ..formats.distribution import ONE
from ..formats.raws.reading import read_raw
from ..models.rate import near_gaussian_bits, scale_from_log
from ..models.rawmeta.model import LightModel
from ..models.rawmeta.residual import PlaneNetwork
from ..models.rawmeta.settings import LIGHT_SETTINGS, LightSettings
from ..models.weights import load_weights
from .degradations import degrade_raw
from .loop import Batch, Task
from .pictures import split_for_validation
from .raws import find_sources, raw_from_picture, real_share
from .run import Run

LEARNING_RATE = 5e-3
BATCH_SIZE = 8192
_CROP_SIDE = 192
#: Crops start at multiples of this, and so keep the phase of a Bayer or an X-Trans pattern.
_CROP_MULTIPLE = 12
_ROWS_PER_CROP = 8192
#: A real raw is used as it is and with random degradations, so many times in all. Each time gives so many crops.
_VARIANTS_PER_RAW = 4
_CROPS_PER_VARIANT = 8
#: At most so many rows, of 68 bytes each, are held of real raws, and as many of simulated ones.
_MAX_ROWS = 12_000_000
#: The number of columns that follow the features in a row. `_trace_rows` lists them.
_LABEL_COUNT = 5


class LightObjective(nn.Module):
    """The loss of the light layer's network: the bits that samples cost under its predictions."""

    def __init__(self, network: PlaneNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, rows: Tensor) -> dict[str, Tensor]:
        """Return the bits per sample as the loss, given `rows` (samples, features + labels).

        A row is one traced sample. Its labels are its true value, the unit of the network's mean, the log2 of its
        spread, and the lowest and highest value allowed. The values count from its linear prediction.
        """
        target, unit, log_spread, lowest, highest = rows[:, -_LABEL_COUNT:].unbind(1)
        # The network is too small to gain from half precision.
        with torch.autocast(rows.device.type, enabled=False):
            offset, log_scale = self.network(rows[:, :-_LABEL_COUNT])
        error = target - (offset * unit).clamp(lowest, highest)
        bits = near_gaussian_bits(error, scale_from_log(log_scale + log_spread)).mean()
        return {"loss": bits, "bpp": bits.detach()}


def _trace_rows(samples: np.ndarray, crop_count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Fit a light layer to a raw's `samples` as a pack would, and return the rows of `crop_count` random crops.

    A row is one traced sample's features, followed by the labels from which its cost in bits is worked out. Each
    crop gives an array of `_ROWS_PER_CROP` rows. `rng` draws the crops and the rows.
    """
    sensor = infer_sensor(samples)
    maps = find_light_value_maps(samples, sensor)
    samples = replace_outliers(samples, maps.outliers)
    layer = fit_light_layer(samples, sensor, maps)
    crops = []
    for _ in range(crop_count):
        places = (max(length - _CROP_SIDE, 0) // _CROP_MULTIPLE + 1 for length in samples.shape[:2])
        top, left = (_CROP_MULTIPLE * rng.integers(count) for count in places)
        parts = []
        for inputs, values, highest in trace_light(layer, samples[top : top + _CROP_SIDE, left : left + _CROP_SIDE]):
            # The true value and the limits of the range count from the reference, as the network's mean does.
            reference = inputs.reference / ONE
            labels = [values - reference, inputs.unit / ONE, inputs.log_spread / ONE, -reference, highest - reference]
            parts.append(np.vstack([inputs.features / FEATURE_ONE, labels], dtype=np.float32))
        columns = np.hstack(parts)
        crops.append(columns.T[rng.integers(columns.shape[1], size=_ROWS_PER_CROP)])
    return crops


def _rows_of_file(path: Path, is_raw: bool, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the training rows of some crops of the raw at `path`, or of one that is simulated from that picture.

    `is_raw` says whether the file is a raw or a picture. A row is one traced sample's features, followed by the
    labels from which its cost in bits is worked out. There is one array of them for each crop. `rng` draws the
    crops and the degradations.
    """
    if not is_raw:
        return _trace_rows(degrade_raw(raw_from_picture(path, rng), rng).samples, 1, rng)
    raw = read_raw(path)
    if min(raw.samples.shape[:2]) < _CROP_SIDE:
        raise TriptychError(f"it is under {_CROP_SIDE} samples a side", path=path)
    variants = (degrade_raw(raw, rng) if index else raw for index in range(_VARIANTS_PER_RAW))
    return [rows for variant in variants for rows in _trace_rows(variant.samples, _CROPS_PER_VARIANT, rng)]


def _load_rows(files: list[Path], are_raws: bool, rng: np.random.Generator, quiet: bool) -> list[np.ndarray]:
    """Trace `files` in random order, until the memory budget is spent. Unreadable files are skipped.

    `are_raws` says whether the files are raws, or pictures from which raws are simulated. The result has an array
    of training rows for each crop. `rng` makes every random choice, and `quiet` hides the progress bar.
    """
    crops: list[np.ndarray] = []
    for index in tqdm(rng.permutation(len(files)), desc="preparing", leave=False, disable=quiet or None):
        try:
            crops += _rows_of_file(files[index], are_raws, rng)
        except TriptychError as error:
            warn(f"skipped {error}")
        if len(crops) * _ROWS_PER_CROP > _MAX_ROWS:
            warn("not every file fits in memory; another --seed draws others")
            break
    return crops


def _draw_batch(sources: list[tuple[np.ndarray, int]], rng: np.random.Generator) -> Batch:
    """Draw a training batch. `sources` has arrays of rows, each with the number of rows to draw from it.

    A row is one traced sample's features, followed by the labels from which its cost in bits is worked out. `rng`
    chooses the rows.
    """
    drawn = [rows.take(rng.integers(len(rows), size=count), 0) for rows, count in sources]
    return (torch.from_numpy(np.concatenate(drawn)),)


def make_task(folders: list[Path], run: Run, start: Checkpoint | None) -> Task:
    """Set up the training of the light layer's network on the raws and pictures in `folders`.

    `run` gives the seed and the batch size, and `start` is the checkpoint to resume from, if any.
    """
    model = LightModel(LIGHT_SETTINGS if start is None else start.parse_settings(LightSettings))
    if start is not None:
        load_weights(model, start.tensors)
    jpeg_by_raw, unpaired = find_sources(folders)
    raws, validation_raws = split_for_validation(list(jpeg_by_raw))
    pictures, validation_pictures = split_for_validation(unpaired)
    rng = np.random.default_rng(run.seed)
    real = _load_rows(raws, True, rng, run.quiet)
    simulated = _load_rows(pictures, False, rng, run.quiet)
    rng = np.random.default_rng(0)
    held_out = _load_rows(validation_raws, True, rng, run.quiet) + _load_rows(
        validation_pictures, False, rng, run.quiet
    )
    if not (real or simulated) or not held_out:
        raise TriptychError("it holds no raws or pictures that can be read", "name a folder that does", folders[0])

    batch_size = run.batch_size or BATCH_SIZE
    real_count = round(batch_size * real_share(len(raws), len(pictures)))
    counts = (real_count, batch_size - real_count) if real and simulated else (batch_size, batch_size)
    sources = [(np.concatenate(crops), count) for crops, count in zip((real, simulated), counts, strict=True) if crops]
    validation_batches: list[Batch] = [(torch.from_numpy(rows),) for rows in held_out]
    return Task(
        objective=LightObjective(model.light),
        draw=partial(_draw_batch, sources),
        validation=lambda: validation_batches,
        export=model.checkpoint,
        learning_rate=LEARNING_RATE,
        start=start,
    )
