"""Side-by-side timing and its presentation."""

import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def seconds(job):
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def interleaved(jobs, rounds=9, least=0.05):
    """Each job's median time. The jobs take turns, so that a slow spell of the machine hits them all."""
    for job in jobs.values():
        job()
    repeats = {name: max(1, int(least / seconds(job))) for name, job in jobs.items()}
    times = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            # The last job's idle threads may still be spinning.
            time.sleep(0.005)
            times[name].append(np.median([seconds(job) for _ in range(repeats[name])]))
    return {name: float(np.median(values)) for name, values in times.items()}


def process(arguments, environment=None, folder=None):
    """Runs Python, and returns its wall time, its peak memory in MB and what it printed."""
    began = time.perf_counter()
    command, variables = [sys.executable, *map(str, arguments)], os.environ | (environment or {})
    with subprocess.Popen(
        command, env=variables, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as child:
        output = child.stdout.read().decode()
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, output
    return (time.perf_counter() - began, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), output)


def hardware():
    info = Path("/proc/cpuinfo")
    lines = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return f"{lines[0].partition(': ')[2] if lines else platform.processor()}, {os.cpu_count()} cores"


def markdown(header, rows):
    def text(cell):
        return (f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}") if isinstance(cell, float) else str(cell)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(text, line))} |" for line in lines)
