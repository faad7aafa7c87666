"""The names under which objects are pickled, so that private modules are free to move."""

from __future__ import annotations

import sys
import types
from typing import Any

from jaxsdp._api.centers import Center
from jaxsdp._api.lmi import LmiSolution
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import History, Solution
from jaxsdp._problem.sparse import Frozen, Sparse
from jaxsdp._problem.status import Status

# Where format version 1 had them. Its methods are still in their modules of `_methods`.
_VERSION_1: dict[str, list[Any]] = {
    "_front": [],
    "_front.centers": [Center],
    "_front.lmi": [LmiSolution],
    "_front.problem": [Problem],
    "_front.solution": [Solution],
    "_front.sparse": [Sparse],
    "_core": [],
    "_core.report": [History],
    "_core.status": [Status],
    "_core.structure": [Frozen],
}


def install(public: dict[str, Any]) -> None:
    """Let old pickles load, and let new ones name the `public` classes as `jaxsdp.Name`."""
    for name, classes in _VERSION_1.items():
        module = sys.modules[f"jaxsdp.{name}"] = types.ModuleType(f"jaxsdp.{name}")
        vars(module).update({found.__name__: found for found in classes}, __path__=[])
    for found in public.values():
        if isinstance(found, type):
            found.__module__ = "jaxsdp"
