"""A script that runs a command, and prints its seconds and its peak memory in MB.

It runs as a small process of its own, since a child's peak memory counts its parent's.
"""

import resource
import subprocess
import sys
import time

#: The unit of `ru_maxrss` in bytes.
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def main() -> None:
    """Run the command that this script's arguments spell, and print its seconds and peak memory in MB on one line."""
    start_time = time.perf_counter()
    subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - start_time
    peak_bytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * _RSS_UNIT
    print(seconds, peak_bytes / 1e6)


if __name__ == "__main__":
    main()
