"""Draw a solve's convergence."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from jaxsdp._engines.interior.method import Method
from jaxsdp._files.text import replacing
from jaxsdp._methods.low_rank import LowRank
from jaxsdp._methods.splitting import Splitting
from jaxsdp._problem.solution import History


def check(path: str) -> None:
    """Fail before the solve, not after it."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ValueError("--plot needs matplotlib; install jaxsdp with the extra [plot].") from None
    formats = FigureCanvasBase.get_supported_filetypes()
    if _format(path) not in formats:
        raise ValueError(f"{path}: the name must end in one of {', '.join(formats)}.")


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower() or "png"


def draw(path: str, history: History, method: Method | LowRank | Splitting, title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    errors, steps, measure = figure.subplots(1, 3, sharex=True)
    for name in ("primal_error", "dual_error", "gap_error"):
        errors.semilogy(np.maximum(getattr(history, name), 1e-17), label=name.replace("_", " "))
    steps.plot(np.asarray(history.primal_step), ".-", label="primal step")
    steps.plot(np.asarray(history.dual_step), ".-", label="dual step")
    measure.plot(np.asarray(history.measure), ".-", label=method.measure)
    for axes in (errors, steps, measure):
        axes.set_xlabel("iteration")
        axes.legend()
    figure.suptitle(f"{title}, {method.name}", parse_math=False)
    with replacing(path) as file:
        figure.savefig(file, format=_format(path))
