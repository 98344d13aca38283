"""Drawing figures as PNG bytes. Matplotlib is optional, so it is imported only when a figure is made."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import missing_extra
from .curves import BPP, Report, in_decibels

_AXIS_LABELS = {
    "psnr": "PSNR (dB)",
    "chroma_psnr": "PSNR of chroma (dB)",
    "sqrt_psnr": "PSNR of square roots (dB)",
    "ssim": "SSIM (dB)",
    "ms_ssim": "MS-SSIM (dB)",
    "ciede2000": "-20 log10 CIEDE2000",
    "ssimulacra2": "SSIMULACRA 2",
    "butteraugli": "-20 log10 Butteraugli 3-norm",
}
#: In a training log, this starts the names of the columns that were measured on the validation set.
_VALIDATION_PREFIX = "validation_"
#: The rate axis reaches this factor beyond the measured rates, on both sides.
_RATE_MARGIN = 1.2


def new_figure(rows: int, columns: int, panel_inches: tuple[float, float] = (4.4, 3.6)) -> tuple[Any, np.ndarray]:
    """Make a Matplotlib figure with a grid of panels, each of `panel_inches` (width, height).

    Return the figure, and its axes in an array shaped (rows, columns).
    """
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise missing_extra("drawing", "plot") from None
    width, height = panel_inches
    figure = Figure((columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def png_bytes(figure: Any) -> bytes:
    """Render a Matplotlib figure as a PNG file, at 100 dots per inch."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=100)
    return stream.getvalue()


def show_image(axes: Any, values: np.ndarray, title: str, colour_bar: bool = True, **style: Any) -> None:
    """Draw `values`, a plane or an RGB picture, on Matplotlib `axes` without ticks. `style` is passed to `imshow`."""
    image = axes.imshow(values, **style)
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
    if colour_bar:
        axes.figure.colorbar(image, ax=axes, shrink=0.7)


def show_signed_image(axes: Any, values: np.ndarray, title: str) -> None:
    """Draw a plane of `values` on Matplotlib `axes`, negative in blue and positive in red, with outliers clipped."""
    limit = float(np.quantile(np.abs(values), 0.995)) + 1e-9
    show_image(axes, values, title, cmap="RdBu_r", vmin=-limit, vmax=limit)


def _minor_tick_label(rate: float, _position: int) -> str:
    """Return the label of a minor tick at `rate` on a log axis. Only those that start with a 2 or a 5 get one.

    Matplotlib also passes the tick's index, `_position`, which is not needed.
    """
    return f"{rate:g}" if f"{rate:e}"[0] in "25" else ""


def plot_curves(report: Report) -> bytes:
    """Plot a report's mean curves as a PNG, with one panel for each metric against bits per pixel."""
    figure, (panels,) = new_figure(1, len(report.metrics), (4.4, 4.4))
    measured_rates = np.concatenate([curve.mean(BPP) for curve in report.curves.values() if not curve.published])
    for axes, metric in zip(panels, report.metrics, strict=True):
        for index, (name, curve) in enumerate(report.curves.items()):
            if metric in curve.values:
                style = {"linestyle": ":", "linewidth": 1} if curve.published else {"marker": "o", "markersize": 3}
                # A dollar sign in a name would start a formula.
                label = name.replace("$", r"\$")
                axes.plot(curve.mean(BPP), in_decibels(metric, curve.mean(metric)), f"C{index}", label=label, **style)
        axes.set(xscale="log", xlabel="bits per pixel", ylabel=_AXIS_LABELS[metric])
        axes.set_xlim(measured_rates.min() / _RATE_MARGIN, measured_rates.max() * _RATE_MARGIN)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(_minor_tick_label)
        axes.grid(alpha=0.3, which="both")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", fontsize=7)
    return png_bytes(figure)


def plot_log(path: Path) -> bytes:
    """Plot the CSV training log at `path` as a PNG: each measure against time, for training and for validation."""
    with path.open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    columns = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    measures = [name.removeprefix(_VALIDATION_PREFIX) for name in columns if name.startswith(_VALIDATION_PREFIX)]
    minutes = columns["seconds"] / 60
    figure, (panels,) = new_figure(1, len(measures))
    for axes, name in zip(panels, measures, strict=True):
        axes.plot(minutes, columns[name], ".-", label="training")
        axes.plot(minutes, columns[_VALIDATION_PREFIX + name], ".-", label="validation")
        axes.set(xlabel="minutes", ylabel=name)
        axes.legend()
    return png_bytes(figure)
