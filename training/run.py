"""The settings of one training run that do not depend on the model."""

from dataclasses import dataclass
from pathlib import Path

from ..base.errors import TriptychError
from ..base.output import check_writable


@dataclass(frozen=True)
class Run:
    """The budget, output and optimiser settings of one training run."""

    #: The checkpoint file to write.
    output: Path
    #: The run ends after this long, or after `steps` if that comes first.
    minutes: float = 60.0
    steps: int | None = None
    #: A checkpoint to start from.
    resume: Path | None = None
    #: The peak learning rate and the batch size; each model has its own defaults.
    learning_rate: float | None = None
    batch_size: int | None = None
    #: The share of the run over which the learning rate falls.
    decay: float = 0.5
    seed: int = 0
    device: str = "auto"
    #: The number of torch's CPU threads; None leaves torch's choice.
    threads: int | None = None
    #: Whether to hide the progress bars.
    quiet: bool = False

    @property
    def log(self) -> Path:
        """The path of the CSV file of training and validation losses, beside the checkpoint."""
        return self.output.with_name(f"{self.output.stem}.log.csv")

    @property
    def plot(self) -> Path:
        """The path of the PNG that plots the training log, beside the checkpoint."""
        return self.output.with_name(f"{self.output.stem}.log.png")

    @property
    def snapshot(self) -> Path:
        """The path at which the weights so far are saved during training, to resume from after a crash."""
        return self.output.with_name(f"{self.output.stem}.snapshot.safetensors")

    def check_outputs(self) -> None:
        """Raise `TriptychError` if the checkpoint cannot be written, or if any file of this run exists already."""
        check_writable(self.output)
        if self.output.exists():
            remedy = "files coded with it need it for ever, so name a new checkpoint"
            raise TriptychError("it exists already", remedy, self.output)
        for path in (self.snapshot, self.log, self.plot):
            if path.exists():
                raise TriptychError("it is left from another run", "name a new checkpoint, or remove it", path)
