"""Methods by name, and the engines that they stand for."""

from typing import Any

from jaxsdp._engines.base import Engine
from jaxsdp._engines.interior.iteration import InteriorPoint
from jaxsdp._engines.interior.method import Method
from jaxsdp._engines.splitting.iteration import DouglasRachford
from jaxsdp._methods.dikin_newton import DikinNewton
from jaxsdp._methods.low_rank import LowRank
from jaxsdp._methods.mehrotra import Mehrotra
from jaxsdp._methods.monteiro import LongStep, ShortStep
from jaxsdp._methods.self_regular import SelfRegular
from jaxsdp._methods.splitting import Splitting
from jaxsdp._methods.target_following import TargetFollowing
from jaxsdp._methods.wide_neighborhood import WideNeighborhood

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Mehrotra(),
        ShortStep(),
        LongStep(),
        WideNeighborhood(),
        SelfRegular(),
        DikinNewton(),
        TargetFollowing(),
    )
}
NAMED: dict[str, Any] = {LowRank.name: LowRank(), Splitting.name: Splitting(), **METHODS}
NAMES = "auto", *NAMED


def engines_for(method: Any) -> tuple[Engine, ...]:
    """In the order in which they get a problem. Each takes what those before it left undecided."""
    if isinstance(method, tuple) and method and any(isinstance(x, Engine) for x in method):
        return sum(map(engines_for, method), ())
    if isinstance(method, Engine | Method):
        return (InteriorPoint(method) if isinstance(method, Method) else method,)
    if isinstance(method, LowRank) or method == LowRank.name:
        raise ValueError("The low-rank engine has no Stepper, and finds no centre. Use solve.")
    if isinstance(method, Splitting) or method == Splitting.name:
        return (DouglasRachford(),)
    method = "mehrotra" if method == "auto" else method
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"Unknown method {method!r}. Give a method object, or one of: {', '.join(NAMES)}."
        )
    return engines_for(METHODS[method])
