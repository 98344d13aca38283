"""A script that runs a command, and prints its seconds and its peak memory in MB.

It is a small process of its own, since a child's peak memory counts its parent's.
"""

import resource
import subprocess
import sys
import time


def main() -> None:
    began = time.perf_counter()
    subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(seconds, peak / 1e6)


if __name__ == "__main__":
    main()
