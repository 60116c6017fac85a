"""What a worker says of itself: all that is known to change the bits of a numeric result."""

import os
import platform
import re
import socket
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from nbart.grid import addresses

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "numba", "torch", "jax", "mkl")
_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_KERNELS = ("OPENBLAS_CORETYPE", "MKL_CBWR", "MKL_ENABLE_INSTRUCTIONS", "NPY_DISABLE_CPU_FEATURES")
_VECTOR_FEATURE = re.compile("avx|fma|sse4|f16c|amx|asimd|neon|sve|vsx")


def whereabouts() -> tuple[str, str]:
    """Its host's name, and what tells two hosts of one name apart."""
    return socket.gethostname(), addresses.machine()


def traits() -> dict[str, str]:
    facts = {}
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines():
            name, _, text = line.partition(":")
            facts[name.strip()] = text.strip()
    features = (facts.get("flags") or facts.get("Features", "")).split()
    found = {
        "architecture": platform.machine(),
        "processor": facts.get("model name") or facts.get("CPU part") or platform.processor(),
        "features": " ".join(sorted(filter(_VECTOR_FEATURE.match, features))),
        "python": f"{platform.python_implementation()} {platform.python_version()}",
        "libc": " ".join(platform.libc_ver()),
        "threads": _threads(),
    }
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found | {name: os.environ[name] for name in _KERNELS if name in os.environ}


def _threads() -> str:
    """A numeric library takes every core that it may use, unless it is told otherwise."""
    if told := [os.environ[name] for name in _THREADS if os.environ.get(name)]:
        return ",".join(dict.fromkeys(told))
    affinity = getattr(os, "sched_getaffinity", None)
    return str(len(affinity(0)) if affinity else os.cpu_count())
