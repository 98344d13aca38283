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

#: The arguments of one call of a task's objective.
Batch = tuple[Tensor, ...]

_WARM_UP_STEPS = 100
#: The learning rate ends at this share of its peak.
_FINAL_RATE_SHARE = 0.01
#: A run validates, logs and writes a snapshot this many times, unless those reports would come too often.
_REPORT_COUNT = 20
_MIN_REPORT_SECONDS = 30
_MAX_GRADIENT_NORM = 1.0
#: Training has diverged after more than this many steps in a row whose gradients are not finite.
_MAX_SKIPPED_STEPS = 50
#: Parameters with this in their names learn at a lower rate. They are of the linear transforms, which start near their
#: optimum, so that full-size steps would only disturb them.
_LINEAR_TRANSFORM_NAME = "lapped."
_LINEAR_TRANSFORM_RATE_FACTOR = 0.2
_BAR_FORMAT = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"


@dataclass(frozen=True)
class Task:
    """What the training loop needs to know about one model."""

    #: Maps a batch to named scalars; the one named `loss` is minimised.
    objective: nn.Module
    #: Draws a random training batch.
    draw: Callable[[np.random.Generator], Batch]
    #: Returns the validation batches.
    validation: Callable[[], Sequence[Batch]]
    #: Returns the model's present weights as a checkpoint.
    export: Callable[[], Checkpoint]
    #: The peak learning rate, unless the run gives another.
    learning_rate: float
    #: The checkpoint that the weights came from, if any.
    start: Checkpoint | None = None


class _RunningMeans:
    """The means of named scalars, such as the loss, over a number of batches."""

    def __init__(self) -> None:
        self._values: dict[str, list[float]] = defaultdict(list)

    def add(self, scalars: dict[str, Tensor]) -> None:
        """Record the named `scalars` of one batch."""
        for name, value in scalars.items():
            self._values[name].append(value.item())

    def take(self) -> dict[str, float]:
        """Return the mean of each scalar since the last call, and start afresh."""
        means = {name: float(np.mean(values)) for name, values in self._values.items()}
        self._values.clear()
        return means


@torch.no_grad()
def validate(task: Task, device: torch.device) -> dict[str, float]:
    """Run the objective of `task` over its validation batches on `device`, and return the mean of each scalar."""
    task.objective.eval()
    means = _RunningMeans()
    for batch in task.validation():
        means.add(task.objective(*(tensor.to(device) for tensor in batch)))
    task.objective.train()
    return means.take()


def _learning_rate_share(step: int, progress: float, decay: float) -> float:
    """Return the learning rate as a share of its peak: it rises over the first steps, stays, and then falls linearly.

    `step` counts from 0, and `progress` runs from 0 to 1 over the run. The fall takes the last `decay` of the run.
    """
    rising = (step + 1) / _WARM_UP_STEPS
    falling = max(_FINAL_RATE_SHARE, (1 - progress) / decay)
    return min(rising, 1.0, falling)


def _append_log_row(path: Path, row: dict[str, float]) -> None:
    """Append `row`, values by column name, to the CSV file at `path`. A new file first gets a header."""
    with path.open("a", newline="") as stream:
        writer = csv.DictWriter(stream, list(row))
        if not stream.tell():
            writer.writeheader()
        writer.writerow({name: f"{value:.7g}" for name, value in row.items()})


def _export_checkpoint(task: Task, steps: int, seconds: float) -> Checkpoint:
    """Return the present weights of `task`, with this run's `steps` and `seconds` added to those it resumed from."""
    if task.start is not None:
        steps += task.start.steps
        seconds += task.start.seconds
    return dataclasses.replace(task.export(), steps=steps, seconds=round(seconds, 1))


def train(make_task: Callable[[], Task], run: Run) -> Checkpoint:
    """Train a model until the time or steps of `run` are spent. Write its checkpoint to `run.output`, and return it.

    `make_task` builds the model and loads its data; it is called once torch is seeded. During training `run.snapshot`
    holds the weights of the last report, to resume from after a crash.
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
            checkpoint = _run_steps(task, run, processes)
        finally:
            torch.set_flush_denormal(False)
        processes.check_agreement(checkpoint.hash)
        if processes.is_leader:
            write_output(run.output, checkpoint.to_bytes())
            run.snapshot.unlink(missing_ok=True)
    return checkpoint


class _Trainer:
    """A model's objective with its optimiser, in mixed precision where the device has it."""

    def __init__(self, objective: nn.Module, processes: Processes) -> None:
        """Move `objective`, the module that computes the loss, to the device of `processes`, and set up training."""
        self._device = processes.device
        self._objective = objective.to(self._device, memory_format=torch.channels_last).train()  # type: ignore[call-overload]
        self._distributed_objective = processes.distribute(self._objective)
        self._parameters = {name: tensor for name, tensor in objective.named_parameters() if tensor.requires_grad}
        self._optimiser = Soap(
            (parameter, _LINEAR_TRANSFORM_RATE_FACTOR if _LINEAR_TRANSFORM_NAME in name else 1.0)
            for name, parameter in self._parameters.items()
        )
        self._autocast_dtype = mixed_precision_dtype(self._device)
        self._scaler = torch.amp.GradScaler("cuda", enabled=self._autocast_dtype == torch.float16)
        self._skipped_steps = 0

    def step(self, draw_batch: Callable[[], Batch], learning_rate: float) -> dict[str, Tensor]:
        """Take one optimiser step on the batch that `draw_batch` returns, and return the objective's named scalars.

        A step whose gradient is not finite is skipped, and too many of those in a row raise `TriptychError`.
        """
        with torch.autocast(self._device.type, self._autocast_dtype, enabled=self._autocast_dtype is not None):
            scalars = self._distributed_objective(*(tensor.to(self._device) for tensor in draw_batch()))
        self._objective.zero_grad()
        self._scaler.scale(scalars["loss"]).backward()
        self._scaler.unscale_(self._optimiser)
        gradient_norm = nn.utils.clip_grad_norm_(self._parameters.values(), _MAX_GRADIENT_NORM)
        if gradient_norm.isfinite():
            self._optimiser.apply_gradients(learning_rate)
            self._skipped_steps = 0
        else:
            self._skipped_steps += 1
            if self._skipped_steps > _MAX_SKIPPED_STEPS:
                raise TriptychError("training has diverged", "resume with a lower --learning-rate")
        self._scaler.update()
        return scalars


def _run_steps(task: Task, run: Run, processes: Processes) -> Checkpoint:
    """Optimise `task` in all `processes` until the time or steps of `run` are spent, and return the final weights.

    Now and then the leading process validates, appends to the log and writes a snapshot.
    """
    trainer = _Trainer(task.objective, processes)
    # A resumed run must not see the same batches again, nor one process those of another.
    rng = np.random.default_rng([run.seed, processes.rank, task.start.steps if task.start else 0])
    torch.manual_seed(int(rng.integers(1 << 62)))
    peak_rate = run.learning_rate or task.learning_rate
    budget_seconds = 60 * run.minutes
    report_interval = max(budget_seconds / _REPORT_COUNT, _MIN_REPORT_SECONDS)
    hide_bar = True if run.quiet or not processes.is_leader else None  # With None, tqdm shows it only on a terminal.

    means = _RunningMeans()
    step = 0
    progress = 0.0
    start_time = report_time = time.monotonic()
    with tqdm(total=1.0, bar_format=_BAR_FORMAT, disable=hide_bar) as bar:
        while progress < 1:
            rate = peak_rate * _learning_rate_share(step, progress, run.decay)
            scalars = trainer.step(lambda: task.draw(rng), rate)
            means.add(scalars)
            step += 1

            seconds = time.monotonic() - start_time
            progress = processes.broadcast(max(seconds / budget_seconds, step / (run.steps or math.inf)))
            bar.set_postfix(step=step, loss=f"{scalars['loss'].item():.4f}", refresh=False)
            bar.update(min(progress, 1.0) - bar.n)
            report_is_due = time.monotonic() - report_time > report_interval or progress >= 1
            if processes.is_leader and report_is_due:
                row = {"step": step, "seconds": seconds, "learning_rate": rate} | means.take()
                row |= {f"validation_{name}": value for name, value in validate(task, processes.device).items()}
                _append_log_row(run.log, row)
                write_output(run.snapshot, _export_checkpoint(task, step, seconds).to_bytes(), replace=True)
                report_time = time.monotonic()
    return _export_checkpoint(task, step, processes.broadcast(time.monotonic() - start_time))
