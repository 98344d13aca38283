"""The one training loop: a wall-clock budget, validation, a CSV log, and any number of processes."""

import csv
import dataclasses
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..base.errors import TriptychError
from ..base.output import write_output
from ..formats.checkpoint import Checkpoint
from ..models.device import mixed_precision_dtype
from .processes import Processes
from .run import Run
from .soap import Soap

Batch = tuple[Tensor, ...]

_WARM_UP_STEPS = 100
_FINAL_RATE_SHARE = 0.01
_REPORTS = 20
_MIN_REPORT_SECONDS = 30
_MAX_SKIPPED_STEPS = 50
#: Linear transforms start near their optimum, and full-size steps would only shake them.
_LINEAR_PATH, _LINEAR_PATH_RATE = "lapped.", 0.2


@dataclass(frozen=True)
class Task:
    """What differs from model to model."""

    #: Maps a batch to named scalars; the one named `loss` is minimised.
    objective: nn.Module
    draw: Callable[[np.random.Generator], Batch]
    validation: Callable[[], Sequence[Batch]]
    export: Callable[[], Checkpoint]
    learning_rate: float
    #: The checkpoint that the weights came from, if any.
    start: Checkpoint | None = None


class _Means:
    def __init__(self) -> None:
        self._values: dict[str, list[float]] = defaultdict(list)

    def add(self, scalars: dict[str, Tensor]) -> None:
        for name, value in scalars.items():
            self._values[name].append(value.item())

    def take(self) -> dict[str, float]:
        means = {name: float(np.mean(values)) for name, values in self._values.items()}
        self._values.clear()
        return means


@torch.no_grad()
def validate(task: Task, device: torch.device) -> dict[str, float]:
    task.objective.eval()
    means = _Means()
    for batch in task.validation():
        means.add(task.objective(*(tensor.to(device) for tensor in batch)))
    task.objective.train()
    return means.take()


def _rate_share(step: int, progress: float, decay: float) -> float:
    return min((step + 1) / _WARM_UP_STEPS, 1.0, max(_FINAL_RATE_SHARE, (1 - progress) / decay))


def _log(path: Path, row: dict[str, float]) -> None:
    with path.open("a", newline="") as stream:
        writer = csv.DictWriter(stream, list(row))
        if not stream.tell():
            writer.writeheader()
        writer.writerow({name: f"{value:.7g}" for name, value in row.items()})


def _export(task: Task, steps: int, seconds: float) -> Checkpoint:
    if task.start is not None:
        steps, seconds = steps + task.start.steps, seconds + task.start.seconds
    return dataclasses.replace(task.export(), steps=steps, seconds=round(seconds, 1))


def train(make_task: Callable[[], Task], run: Run) -> Checkpoint:
    """Train until the budget is spent, and write the checkpoint to `run.output`.

    Meanwhile `run.snapshot` holds the weights of the last report, to resume from after a crash.
    """
    run.check_outputs()
    torch.manual_seed(run.seed)
    if run.threads:
        torch.set_num_threads(run.threads)
    task = make_task()
    with Processes(run.device) as processes:
        # Squared gradients underflow, and denormals are many times slower on a CPU.
        torch.set_flush_denormal(True)
        try:
            checkpoint = _descend(task, run, processes)
        finally:
            torch.set_flush_denormal(False)
        processes.check_agreement(checkpoint.hash)
        if processes.leads:
            write_output(run.output, checkpoint.to_bytes())
            run.snapshot.unlink(missing_ok=True)
    return checkpoint


def _descend(task: Task, run: Run, processes: Processes) -> Checkpoint:
    device = processes.device
    objective = processes.share(task.objective.to(device, memory_format=torch.channels_last).train())  # type: ignore[call-overload]
    named = [(name, parameter) for name, parameter in task.objective.named_parameters() if parameter.requires_grad]
    optimiser = Soap((parameter, _LINEAR_PATH_RATE if _LINEAR_PATH in name else 1.0) for name, parameter in named)
    # A resumed run must not see the same batches again, nor one process those of another.
    rng = np.random.default_rng([run.seed, processes.rank, task.start.steps if task.start else 0])
    torch.manual_seed(int(rng.integers(1 << 62)))
    short_type = mixed_precision_dtype(device)
    scaler = torch.amp.GradScaler("cuda", enabled=short_type == torch.float16)

    means, step, skipped, progress = _Means(), 0, 0, 0.0
    began = reported = time.monotonic()
    shape = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=1.0, bar_format=shape, disable=True if run.quiet or not processes.leads else None) as bar:
        while progress < 1:
            rate = (run.learning_rate or task.learning_rate) * _rate_share(step, progress, run.decay)
            with torch.autocast(device.type, short_type, enabled=short_type is not None):
                scalars = objective(*(tensor.to(device) for tensor in task.draw(rng)))
            task.objective.zero_grad()
            scaler.scale(scalars["loss"]).backward()
            scaler.unscale_(optimiser)
            if nn.utils.clip_grad_norm_([parameter for _, parameter in named], 1.0).isfinite():
                optimiser.descend(rate)
                skipped = 0
            elif (skipped := skipped + 1) > _MAX_SKIPPED_STEPS:
                raise TriptychError("training has diverged", "resume with a lower --learning-rate")
            scaler.update()
            means.add(scalars)
            step += 1

            seconds = time.monotonic() - began
            progress = processes.leaders(max(seconds / (60 * run.minutes), step / (run.steps or math.inf)))
            bar.set_postfix(step=step, loss=f"{scalars['loss'].item():.4f}", refresh=False)
            bar.update(min(progress, 1.0) - bar.n)
            due = time.monotonic() - reported > max(60 * run.minutes / _REPORTS, _MIN_REPORT_SECONDS)
            if processes.leads and (due or progress >= 1):
                held_back = {f"validation_{name}": value for name, value in validate(task, device).items()}
                _log(run.log, {"step": step, "seconds": seconds, "learning_rate": rate} | means.take() | held_back)
                write_output(run.snapshot, _export(task, step, seconds).to_bytes(), replace=True)
                reported = time.monotonic()
    return _export(task, step, processes.leaders(time.monotonic() - began))
