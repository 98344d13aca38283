"""The progress bar for a single file that takes long."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..base.progress import Progress, watching

#: A command that ends sooner shows no bar, and does not wait for tqdm's import.
DELAY_SECONDS = 1.0
_REFRESH_SECONDS = 0.2


def _draw_until_finished(progress: Progress, finished: threading.Event) -> None:
    """After a delay, keep drawing the current stage of `progress` as a bar on stderr, until `finished` is set."""
    if finished.wait(DELAY_SECONDS):
        return
    from tqdm import tqdm

    with tqdm(leave=False, bar_format="{desc}: {bar} {n}/{total_fmt} [{elapsed}]", desc="reading") as bar:
        while not finished.is_set():
            stage = progress.stage
            if stage:
                bar.desc = stage.name
                bar.total = stage.total
                bar.n = stage.done
            bar.refresh()
            finished.wait(_REFRESH_SECONDS)


@contextmanager
def file_bar(quiet: bool) -> Iterator[None]:
    """Show a bar with the progress of the work in the block, unless `quiet` is set or stderr is not a terminal."""
    if quiet or not sys.stderr.isatty():
        yield
        return
    finished = threading.Event()
    with watching() as progress:
        thread = threading.Thread(target=_draw_until_finished, args=(progress, finished), daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
