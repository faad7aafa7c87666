"""Keep compiled code in memory, but not so much of it that the process dies."""

from __future__ import annotations

import functools
import gc
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxsdp._runtime import internals

_KEPT = 256
_CROWDED = 0.6
_caches: weakref.WeakSet[Any] = weakref.WeakSet()


def _share_of_mappings() -> float:
    """A program takes a thousand memory mappings or more, and XLA aborts when Linux has no more."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0


def resident(f: Callable[..., Any]) -> Any:
    """Remember what `f` returns, until there is no room for more or `jax.clear_caches` runs."""

    @functools.lru_cache(maxsize=_KEPT)
    def cached(*args: Any) -> Any:
        if _share_of_mappings() > _CROWDED:
            for cache in list(_caches):
                cache.cache_clear()
            gc.collect()
        return f(*args)

    _caches.add(cached)
    if internals.register_cache is not None:
        internals.register_cache(cached, "jaxsdp")
    return cached
