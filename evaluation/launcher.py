"""A script that runs a command, and prints its seconds and its peak memory in MB.

It is a small process of its own, since a child's peak memory counts its parent's.
"""

import resource
import subprocess
import sys
import threading
import time
from contextlib import suppress

import psutil

_LOOK_SECONDS = 0.2


def _watch(process: psutil.Process, totals: list[int]) -> None:
    """The system keeps only the peak of the largest process. These sums count pages that forks share more than once."""
    while True:
        time.sleep(_LOOK_SECONDS)
        with suppress(psutil.Error):
            totals.append(sum(each.memory_info().rss for each in process.children(recursive=True)))


def main() -> None:
    totals, began = list[int](), time.perf_counter()
    threading.Thread(target=_watch, args=(psutil.Process(), totals), daemon=True).start()
    subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - began
    largest = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(seconds, max([largest, *totals]) / 1e6)


if __name__ == "__main__":
    main()
