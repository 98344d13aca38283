"""Rate-distortion curves: measuring them with real round trips, and comparing them."""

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

Item = TypeVar("Item")
BPP = "bpp"
_PUBLISHED_NAMES = {"bpp": BPP, "psnr_rgb": "psnr", "ms_ssim_rgb": "ms_ssim"}


@dataclass(frozen=True)
class Contender:
    #: A picture or a raw, and a setting -> the file's size in bytes, and the decoded samples.
    round_trip: Callable[[Any, float], tuple[int, np.ndarray]]
    settings: tuple[float, ...]
    #: Whether the settings are rates.
    by_rate: bool = False


def in_decibels(metric: str, values: np.ndarray) -> np.ndarray:
    """A metric on a scale that rises about evenly with the log of the rate."""
    with np.errstate(divide="ignore"):
        if metric in ("ssim", "ms_ssim"):
            return -10 * np.log10(1 - values)
        return -20 * np.log10(values) if metric in ("ciede2000", "butteraugli") else values


@dataclass(frozen=True)
class Curve:
    settings: tuple[float, ...]
    #: The rate and each metric: (files, settings).
    values: Mapping[str, np.ndarray]
    by_rate: bool = False
    published: bool = False

    def mean(self, name: str) -> np.ndarray:
        """Over the files for which it is defined."""
        values = self.values[name]
        return values[~np.isnan(values).any(1)].mean(0) if not np.isnan(values).any(1).all() else values[0]

    def at(self, rate: float, metric: str) -> np.ndarray:
        """Each file's metric at a rate: as measured if that rate was asked for, or else between two points."""
        if self.by_rate and rate in self.settings:
            return self.values[metric][:, self.settings.index(rate)]
        rows = zip(np.log(self.values[BPP]), self.values[metric], strict=True)
        return np.array(
            [np.interp(math.log(rate), np.sort(own), seen[own.argsort()], math.nan, math.nan) for own, seen in rows]
        )

    def bd_rate(self, anchor: "Curve", metric: str) -> float:
        curves = ((each.mean(BPP), in_decibels(metric, each.mean(metric))) for each in (anchor, self))
        return bd_rate(*(array for curve in curves for array in curve))


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Mapping[str, Sequence[float]]

    def lines(self) -> list[str]:
        cells = [["", *self.columns], *([name, *map(_cell, row)] for name, row in self.rows.items())]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return [
            "",
            self.title,
            *("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells),
        ]

    def to_json(self) -> dict[str, Any]:
        return {name: dict(zip(self.columns, _plain(row), strict=True)) for name, row in self.rows.items()}


def _cell(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.{4 if abs(value) < 1 else 2}f}"


def _plain(values: Any) -> Any:
    """JSON has no infinity."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values.round(6), np.array(None)).tolist()


@dataclass
class Report:
    files: list[str]
    curves: dict[str, Curve]
    metrics: Sequence[str]
    tables: list[Table] = field(default_factory=list)

    def add_bd_rates(self, ours: str) -> None:
        curve = self.curves[ours]
        rows = {
            name: [curve.bd_rate(other, metric) if metric in other.values else math.nan for metric in self.metrics]
            for name, other in self.curves.items()
            if other is not curve and len(other.settings) > 1
        }
        if rows and len(curve.settings) > 1:
            self.tables.append(Table(f"BD-rate of {ours}, in per cent; negative is smaller", self.metrics, rows))

    def add_at_rates(self, rates: Sequence[float], metric: str, each_file: bool = False) -> None:
        curves = {name: curve for name, curve in self.curves.items() if curve.by_rate or len(curve.settings) > 1}
        values = {name: np.stack([curve.at(rate, metric) for rate in rates], 1) for name, curve in curves.items()}
        columns = [f"{rate:g} bpp" for rate in rates]
        self.tables.append(
            Table(f"Mean {metric}", columns, {name: own.mean(0).tolist() for name, own in values.items()})
        )
        for index, file in enumerate(self.files if each_file else ()):
            self.tables.append(
                Table(f"{metric} of {file}", columns, {name: own[index] for name, own in values.items()})
            )

    def lines(self) -> list[str]:
        columns = [BPP, *self.metrics]
        rows = {
            f"{name} {setting:g}" if len(curve.settings) > 1 else name: [curve.mean(each)[index] for each in columns]
            for name, curve in self.curves.items()
            if not curve.published
            for index, setting in enumerate(curve.settings)
        }
        tables = [Table(f"Means over {len(self.files)} files", columns, rows), *self.tables]
        return [line for table in tables for line in table.lines()][1:]

    def to_json(self) -> dict[str, Any]:
        curves = {
            name: {
                "published": curve.published,
                "settings": list(curve.settings),
                **{each: _plain(curve.mean(each)) for each in curve.values},
                "per_file": {each: _plain(values) for each, values in curve.values.items() if not curve.published},
            }
            for name, curve in self.curves.items()
        }
        return {
            "files": self.files,
            "curves": curves,
            "tables": {table.title: table.to_json() for table in self.tables},
        }


def spread(items: Sequence[Item], limit: int | None) -> list[Item]:
    count = min(limit or len(items), len(items))
    return [items[index * len(items) // count] for index in range(count)]


def load_each(
    paths: Sequence[Path], load: Callable[[Path], Item], folder: Path, quiet: bool
) -> Iterable[tuple[str, Item]]:
    """One at a time, with their names. What cannot be read is named and passed over."""
    found = False
    for path in tqdm(paths, unit="file", leave=False, disable=quiet or None):
        try:
            item = load(path)
        except TriptychError as error:
            warn(f"skipped {error}")
            continue
        found = True
        yield path.name if path == folder else path.relative_to(folder).as_posix(), item
    if not found:
        raise TriptychError("it holds nothing that can be measured", "name a folder that does", folder)


def measure(
    items: Iterable[tuple[str, Item]],
    contenders: Mapping[str, Contender],
    score: Callable[[Item, int, np.ndarray], dict[str, float]],
) -> Report:
    """`score` takes the item, the size and the decoded samples, and gives the rate and then the metrics."""
    files, scores = [], {name: list[list[dict[str, float]]]() for name in contenders}
    for file, item in items:
        files.append(file)
        for name, contender in contenders.items():
            scores[name].append([score(item, *contender.round_trip(item, setting)) for setting in contender.settings])
    names = list(next(iter(scores.values()))[0][0])
    curves = {
        name: Curve(
            contenders[name].settings,
            {each: np.array([[point[each] for point in row] for row in rows]) for each in names},
            contenders[name].by_rate,
        )
        for name, rows in scores.items()
    }
    return Report(files, curves, names[1:])


def read_published(path: Path) -> dict[str, Curve]:
    """From `{"name": {"bpp": [...], "psnr_rgb": [...], "ms_ssim_rgb": [...]}}`; the last is optional."""
    curves = {}
    try:
        for name, own in json.loads(read_source(path)).items():
            values = {
                ours: np.array([own[theirs]], float) for theirs, ours in _PUBLISHED_NAMES.items() if theirs in own
            }
            if (
                any(each.shape != (1, len(own[BPP])) for each in (values["psnr"], *values.values()))
                or not (values[BPP] > 0).all()
            ):
                raise ValueError(f"the lists of {name} differ in length, or a rate is not positive")
            if not all(np.isfinite(each).all() for each in values.values()):
                raise ValueError(f"{name} holds a value that is not finite")
            curves[f"{name} (published)"] = Curve(tuple(values[BPP][0].tolist()), values, published=True)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        remedy = 'write it as {"name": {"bpp": [...], "psnr_rgb": [...]}}'
        raise TriptychError(f"it is no file of curves ({error})", remedy, path) from error
    return curves
