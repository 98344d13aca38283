"""Figures as PNG bytes. Matplotlib is an extra, so it is imported only here, and late."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import missing_extra
from .curves import BPP, Report, in_decibels

_LABELS = {
    "psnr": "PSNR (dB)",
    "sqrt_psnr": "PSNR of square roots (dB)",
    "ssim": "SSIM (dB)",
    "ms_ssim": "MS-SSIM (dB)",
    "ciede2000": "-20 log10 CIEDE2000",
    "ssimulacra2": "SSIMULACRA 2",
    "butteraugli": "-20 log10 Butteraugli 3-norm",
}
_VALIDATION = "validation_"


def new_figure(rows: int, columns: int, panel: tuple[float, float] = (4.4, 3.6)) -> tuple[Any, np.ndarray]:
    """The figure, and its axes (rows, columns)."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise missing_extra("drawing", "plot") from None
    figure = Figure((columns * panel[0], rows * panel[1]), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def png_bytes(figure: Any) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=100)
    return stream.getvalue()


def show(axes: Any, values: np.ndarray, title: str, bar: bool = True, **style: Any) -> None:
    image = axes.imshow(values, **style)
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
    if bar:
        axes.figure.colorbar(image, ax=axes, shrink=0.7)


def show_signed(axes: Any, values: np.ndarray, title: str, bar: bool = True) -> None:
    limit = float(np.quantile(np.abs(values), 0.995)) + 1e-9
    show(axes, values, title, bar, cmap="RdBu_r", vmin=-limit, vmax=limit)


def plot_curves(report: Report) -> bytes:
    figure, (panels,) = new_figure(1, len(report.metrics), (4.4, 4.4))
    measured = np.concatenate([curve.mean(BPP) for curve in report.curves.values() if not curve.published])
    for axes, metric in zip(panels, report.metrics, strict=True):
        for index, (name, curve) in enumerate(report.curves.items()):
            if metric in curve.values:
                style = {"linestyle": ":", "linewidth": 1} if curve.published else {"marker": "o", "markersize": 3}
                # A dollar sign in a name would start a formula.
                label = name.replace("$", r"\$")
                axes.plot(curve.mean(BPP), in_decibels(metric, curve.mean(metric)), f"C{index}", label=label, **style)
        axes.set(xscale="log", xlabel="bits per pixel", ylabel=_LABELS[metric])
        axes.set_xlim(measured.min() / 1.2, measured.max() * 1.2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(lambda rate, _: f"{rate:g}" if f"{rate:e}"[0] in "25" else "")
        axes.grid(alpha=0.3, which="both")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", fontsize=7)
    return png_bytes(figure)


def plot_log(path: Path) -> bytes:
    """A training log: each measure on the training batches, and on the pictures held back."""
    with path.open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    columns = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    measures = [name.removeprefix(_VALIDATION) for name in columns if name.startswith(_VALIDATION)]
    figure, (panels,) = new_figure(1, len(measures))
    for axes, name in zip(panels, measures, strict=True):
        for label, column in (("training", name), ("validation", _VALIDATION + name)):
            axes.plot(columns["seconds"] / 60, columns[column], ".-", label=label)
        axes.set(xlabel="minutes", ylabel=name)
        axes.legend()
    return png_bytes(figure)
