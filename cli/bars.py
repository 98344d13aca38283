"""The progress bar of one long file."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..base.progress import Board, watching

#: A command that ends sooner shows no bar, and does not wait for tqdm's import.
DELAY_SECONDS = 1.0
_REFRESH_SECONDS = 0.2


def _draw(board: Board, finished: threading.Event) -> None:
    if finished.wait(DELAY_SECONDS):
        return
    from tqdm import tqdm

    with tqdm(leave=False, bar_format="{desc}: {bar} {n}/{total_fmt} [{elapsed}]", desc="reading") as bar:
        while not finished.is_set():
            if stage := board.stage:
                bar.desc, bar.total, bar.n = stage.name, stage.total, stage.done
            bar.refresh()
            finished.wait(_REFRESH_SECONDS)


@contextmanager
def file_bar(quiet: bool) -> Iterator[None]:
    """Only on a terminal."""
    if quiet or not sys.stderr.isatty():
        yield
        return
    finished = threading.Event()
    with watching() as board:
        drawer = threading.Thread(target=_draw, args=(board, finished), daemon=True)
        drawer.start()
        try:
            yield
        finally:
            finished.set()
            drawer.join()
