"""Runs a command on the given cores, then prints its seconds and peak kilobytes to standard error.

A child's peak memory starts from its parent's, so the parent must be a process as small as this one.
"""

import os
import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    if sys.argv[1]:
        os.sched_setaffinity(0, map(int, sys.argv[1].split(",")))
    start = time.perf_counter()
    code = subprocess.call(sys.argv[2:])
    print(
        time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr
    )
    sys.exit(code)
