"""What the benchmarks share: the clock, peak memory, and the table of targets."""

import multiprocessing
import platform
import re
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd


def best(function, repeats=5, clock=time.perf_counter):
    """The least time of several calls, after one to warm up."""
    function()
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def cpu(function, repeats=5):
    """The same in CPU time, which other work on the machine disturbs less."""
    return best(function, repeats, time.process_time)


@cache
def normal_draw():
    """Seconds for numpy's default generator to draw one standard normal, in bulk.

    It can differ by half from one process to the next, so this is the least of several.
    """
    return min(_normal_draw(), *(alone(_normal_draw)[0] for _ in range(3)))


def _normal_draw():
    generator, out = np.random.default_rng(0), np.empty(1 << 20)
    return cpu(lambda: generator.standard_normal(out=out), 20) / out.size


def _with_peak(function, *arguments):
    result = function(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # Linux's rusage would include the parent's peak
        return result, int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def alone(function, *arguments):
    """A function's result, and the peak MB of a fresh process that ran it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


class Targets:
    """Collects measured figures beside their targets."""

    def __init__(self):
        self.rows = []

    def add(self, work, value, unit, *, most=None, least=None, note=""):
        met = (most is None or value <= most) and (least is None or value >= least)
        target = f"≤ {most:,}" if most is not None else f"≥ {least:,}" if least is not None else ""
        measured = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        verdict = "" if not target else "met" if met else "MISSED"
        self.rows.append((work, f"{measured} {unit}".strip(), target, verdict, note))

    def show(self):
        info = Path("/proc/cpuinfo")
        name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
        print(f"{name[1] if name else platform.machine()}, {multiprocessing.cpu_count()} cores\n")
        table = pd.DataFrame(self.rows, columns=["Work", "Measured", "Target", "", "Note"])
        print(table.to_markdown(index=False, disable_numparse=True))
