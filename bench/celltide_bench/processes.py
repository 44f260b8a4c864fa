"""Runs a fresh process, and measures its time and its peak memory."""

import json
import subprocess
import sys
from dataclasses import dataclass

from celltide.errors import CelltideError

# A child's peak counts what its parent held when it forked, so a bare interpreter stands between.
# It prints its figures as a last line, after the child's output.
_LAUNCHER = """
import json, os, sys, time
began = time.perf_counter()
child = os.posix_spawn(sys.executable, [sys.executable, *sys.argv[1:]], os.environ)
_, status, used = os.wait4(child, 0)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
print("\\n" + json.dumps([time.perf_counter() - began, used.ru_utime + used.ru_stime, peak]))
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Usage:
    """What a process took, and its standard output."""

    seconds: float
    cpu_seconds: float
    peak_mb: float
    output: str


def python(*arguments: object) -> Usage:
    """Runs Python with these arguments. A failure is an error that holds the end of its messages."""
    words = list(map(str, arguments))
    done = subprocess.run([sys.executable, "-S", "-c", _LAUNCHER, *words], capture_output=True, text=True, check=False)
    if done.returncode:
        raise CelltideError(f"`python {' '.join(words)[:300]}` failed: {done.stderr.strip()[-1000:]}")
    output, _, figures = done.stdout.rstrip().rpartition("\n")
    seconds, cpu_seconds, peak_mb = json.loads(figures)
    return Usage(seconds, cpu_seconds, peak_mb, output)


def celltide(*arguments: object) -> Usage:
    return python("-m", "celltide", *arguments)


def typical(*arguments: object, times: int = 3) -> Usage:
    """The run with the median time."""
    runs = [python(*arguments) for _ in range(times)]
    runs.sort(key=lambda usage: usage.seconds)
    return runs[times // 2]
