"""``python -m benchmarks.fastest.process COMMANDS`` prints their seconds and peak memory as JSON.

COMMANDS is a JSON list of folders, each with the words of a command to run there. Linux counts a
parent's memory as its child's first peak, so this parent is kept small.
"""

import json
import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    for folder, words in json.loads(sys.argv[1]):
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    print(json.dumps({"seconds": time.perf_counter() - start, "gb": peak}))
