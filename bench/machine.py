"""What a benchmark ran on, and the memory that it took."""

import os
import platform
import re
import resource
import sys
from pathlib import Path

import jax


def describe() -> str:
    device, processor = jax.devices()[0], platform.machine()
    listing = Path("/proc/cpuinfo")
    if listing.exists() and (found := re.search(r"model name\s*: (.*)", listing.read_text())):
        processor = found[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    host = f"{cores} core{'s' * (cores != 1)} of {processor}"
    place = host if device.platform == "cpu" else f"{device.device_kind} and {host}"
    return f"{place}, JAX {jax.__version__}, {jax.numpy.zeros(()).dtype}"


def peak_bytes() -> int:
    """The most that this process has held, on the host and on its device together."""
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return host * (1 if sys.platform == "darwin" else 1024) + on_device


def resident_bytes() -> int:
    """What this process holds now. Linux only."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
