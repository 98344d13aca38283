"""Rate-distortion curves: measuring them by really encoding and decoding files, and comparing them."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from ..base.errors import TriptychError, warn
from ..formats.container import read_source
from .bd_rate import bd_rate
from .tables import Table, json_numbers

Item = TypeVar("Item")
#: The name under which a curve holds its rates, beside its metrics.
BPP = "bpp"
#: The keys in a file of published curves, and their names here.
_PUBLISHED_NAMES = {"bpp": BPP, "psnr_rgb": "psnr", "ms_ssim_rgb": "ms_ssim"}


@dataclass(frozen=True)
class CodecUnderTest:
    """A codec, and the settings at which to measure it."""

    #: Encodes and decodes a picture or a raw at one setting. It returns the coded size in bytes, and the samples.
    round_trip: Callable[[Any, float], tuple[int, np.ndarray]]
    #: The values of the codec's quality parameter, one for each point of its curve.
    settings: tuple[float, ...]
    #: Whether the settings are target rates in bpp.
    settings_are_rates: bool = False


def in_decibels(metric: str, values: np.ndarray) -> np.ndarray:
    """Convert `values` of the metric named `metric` to a scale that rises about evenly with the log of the rate.

    PSNR and SSIMULACRA 2 are on such a scale already, and are returned unchanged.
    """
    with np.errstate(divide="ignore"):
        if metric in ("ssim", "ms_ssim"):
            return -10 * np.log10(1 - values)
        if metric in ("ciede2000", "butteraugli"):
            return -20 * np.log10(values)
        return values


@dataclass(frozen=True)
class Curve:
    """One codec's rates and metrics, for every file at every setting."""

    settings: tuple[float, ...]
    #: The rate, under `BPP`, and each metric by its name. The arrays are shaped (files, settings).
    values: Mapping[str, np.ndarray]
    #: Whether the settings are target rates in bpp.
    settings_are_rates: bool = False
    #: Whether it was read from a file of others' results. It then has one row, of means.
    published: bool = False

    def mean(self, name: str) -> np.ndarray:
        """Return the mean of the rate or metric called `name` at each setting, over the files where it is never NaN."""
        values = self.values[name]
        is_defined = ~np.isnan(values).any(1)
        return values[is_defined].mean(0) if is_defined.any() else values[0]

    def at_rate(self, rate: float, metric: str) -> np.ndarray:
        """Return each file's value of `metric` at `rate` bpp, or NaN where the file's curve does not reach that rate.

        The value is as measured if that rate was a setting, and is otherwise interpolated over the log of the rate.
        """
        if self.settings_are_rates and rate in self.settings:
            return self.values[metric][:, self.settings.index(rate)]
        results = []
        for log_rates, scores in zip(np.log(self.values[BPP]), self.values[metric], strict=True):
            order = log_rates.argsort()
            results.append(np.interp(math.log(rate), log_rates[order], scores[order], left=math.nan, right=math.nan))
        return np.array(results)

    def bd_rate(self, anchor: "Curve", metric: str) -> float:
        """Return the BD-rate of this mean curve against that of `anchor`, in per cent, at equal values of `metric`."""
        anchor_qualities = in_decibels(metric, anchor.mean(metric))
        qualities = in_decibels(metric, self.mean(metric))
        return bd_rate(anchor.mean(BPP), anchor_qualities, self.mean(BPP), qualities)

    def to_json(self) -> dict[str, Any]:
        """Return the settings, the mean of each measure and, for a measured curve, each file's values, for JSON."""
        per_file = {} if self.published else {name: json_numbers(values) for name, values in self.values.items()}
        return {
            "published": self.published,
            "settings": list(self.settings),
            **{name: json_numbers(self.mean(name)) for name in self.values},
            "per_file": per_file,
        }


@dataclass
class Report:
    """All that an `eval` command found."""

    #: The files' names, in the order of the curves' rows.
    files: list[str]
    #: The curves, by the names of their codecs.
    curves: dict[str, Curve]
    metrics: Sequence[str]
    #: Comparisons, which are printed after the means.
    tables: list[Table] = field(default_factory=list)

    def add_bd_rates(self, codec_name: str) -> None:
        """Add a table of the BD-rates of the curve `codec_name` against every other curve of several points."""
        curve = self.curves[codec_name]
        rows = {
            name: [curve.bd_rate(anchor, metric) if metric in anchor.values else math.nan for metric in self.metrics]
            for name, anchor in self.curves.items()
            if anchor is not curve and len(anchor.settings) > 1
        }
        if rows and len(curve.settings) > 1:
            self.tables.append(Table(f"BD-rate of {codec_name}, in per cent; negative is smaller", self.metrics, rows))

    def add_metric_at_rates(self, rates: Sequence[float], metric: str, per_file: bool = False) -> None:
        """Add a table of each codec's mean `metric` at `rates` in bpp, and with `per_file` one for each file too."""
        # For each codec, an array shaped (files, rates).
        scores = {
            name: np.stack([curve.at_rate(rate, metric) for rate in rates], 1)
            for name, curve in self.curves.items()
            if curve.settings_are_rates or len(curve.settings) > 1
        }
        columns = [f"{rate:g} bpp" for rate in rates]
        means = {name: values.mean(0).tolist() for name, values in scores.items()}
        self.tables.append(Table(f"Mean {metric}", columns, means))
        if per_file:
            for index, file in enumerate(self.files):
                rows = {name: values[index] for name, values in scores.items()}
                self.tables.append(Table(f"{metric} of {file}", columns, rows))

    def lines(self) -> list[str]:
        """Return the report as lines of text: a table of the means at every measured point, and then the others."""
        columns = [BPP, *self.metrics]
        rows = {}
        for name, curve in self.curves.items():
            if curve.published:
                continue
            for index, setting in enumerate(curve.settings):
                label = f"{name} {setting:g}" if len(curve.settings) > 1 else name
                rows[label] = [curve.mean(column)[index] for column in columns]
        tables = [Table(f"Means over {len(self.files)} files", columns, rows), *self.tables]
        lines = [line for table in tables for line in table.lines()]
        return lines[1:]  # The first table needs no blank line before it.

    def to_json(self) -> dict[str, Any]:
        """Return the files' names, the curves and the tables, as `eval` writes them to its JSON file."""
        return {
            "files": self.files,
            "curves": {name: curve.to_json() for name, curve in self.curves.items()},
            "tables": {table.title: table.to_json() for table in self.tables},
        }


def evenly_spaced(items: Sequence[Item], limit: int | None) -> list[Item]:
    """Pick at most `limit` of `items`, at even intervals. With no limit, return them all."""
    count = min(limit or len(items), len(items))
    return [items[index * len(items) // count] for index in range(count)]


def load_files(
    paths: Sequence[Path], load: Callable[[Path], Item], folder: Path, quiet: bool
) -> Iterable[tuple[str, Item]]:
    """Yield, one at a time, the name of each of `paths` relative to `folder`, and what `load` reads from it.

    A file that cannot be read is skipped with a warning, and it is an error if none can. `quiet` hides the bar.
    """
    loaded_any = False
    for path in tqdm(paths, unit="file", leave=False, disable=quiet or None):
        try:
            item = load(path)
        except TriptychError as error:
            warn(f"skipped {error}")
            continue
        loaded_any = True
        name = path.name if path == folder else path.relative_to(folder).as_posix()
        yield name, item
    if not loaded_any:
        raise TriptychError("it holds nothing that can be measured", "name a folder that does", folder)


def measure(
    items: Iterable[tuple[str, Item]],
    codecs: Mapping[str, CodecUnderTest],
    score: Callable[[Item, int, np.ndarray], dict[str, float]],
) -> Report:
    """Encode and decode `items`, which are named pictures or raws, with each of `codecs` at each of its settings.

    `score` takes an item, its coded size in bytes and its decoded samples. It returns the rate and then the metrics,
    by name. The report has a curve for each codec.
    """
    files = []
    # For each codec, the scores by file and then by setting.
    scores: dict[str, list[list[dict[str, float]]]] = {name: [] for name in codecs}
    for file, item in items:
        files.append(file)
        for name, codec in codecs.items():
            scores[name].append([score(item, *codec.round_trip(item, setting)) for setting in codec.settings])

    first_score = next(iter(scores.values()))[0][0]
    curves = {}
    for name, codec in codecs.items():
        values = {key: np.array([[point[key] for point in row] for row in scores[name]]) for key in first_score}
        curves[name] = Curve(codec.settings, values, codec.settings_are_rates)
    return Report(files, curves, metrics=list(first_score)[1:])


def _parse_published_curve(name: str, lists: Mapping[str, list[float]]) -> Curve:
    """Make a curve from the `lists` of rates and metrics that a JSON file gives for the codec `name`.

    Raise `KeyError` if the rates or the PSNRs are missing, and `ValueError` if the lists are not valid.
    """
    values = {our_name: np.array([lists[key]], float) for key, our_name in _PUBLISHED_NAMES.items() if key in lists}
    if "psnr" not in values:
        raise KeyError("psnr_rgb")
    if any(array.shape != (1, len(lists[BPP])) for array in values.values()):
        raise ValueError(f"the lists of {name} differ in length")
    if not (values[BPP] > 0).all():
        raise ValueError(f"a rate of {name} is not positive")
    if not all(np.isfinite(array).all() for array in values.values()):
        raise ValueError(f"{name} holds a value that is not finite")
    return Curve(tuple(values[BPP][0].tolist()), values, published=True)


def read_published(path: Path) -> dict[str, Curve]:
    """Read other codecs' curves from a JSON file, and return them by name.

    The file holds `{"name": {"bpp": [...], "psnr_rgb": [...], "ms_ssim_rgb": [...]}}`. The last list is optional.
    """
    try:
        entries = json.loads(read_source(path))
        return {f"{name} (published)": _parse_published_curve(name, lists) for name, lists in entries.items()}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        remedy = 'write it as {"name": {"bpp": [...], "psnr_rgb": [...]}}'
        raise TriptychError(f"it is not a file of curves ({error})", remedy, path) from error
