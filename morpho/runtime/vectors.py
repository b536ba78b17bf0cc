"""The choice between hand-written vector code and its plain, slower twin."""

from __future__ import annotations

from importlib import import_module
from typing import Any


def vector_code(module: str) -> Any:
    """The module, if its ``works()`` compiles here and gives the right answer; otherwise None.

    Such modules rest on numba's internals, which may change with any release.
    """
    from numba import config

    try:
        return None if config.DISABLE_JIT or not (code := import_module(module)).works() else code  # type: ignore[attr-defined]
    except Exception:
        return None


def has_avx512() -> bool:
    """Whether numba compiles for a processor with vectors of 512 bits."""
    try:
        from llvmlite.binding import get_host_cpu_features
        from numba import config

        named = config.CPU_FEATURES  # type: ignore[attr-defined]
        return "+avx512f" in (get_host_cpu_features().flatten() if named is None else named)
    except Exception:
        return False
