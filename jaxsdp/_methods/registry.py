"""Methods by name."""

from jaxsdp._driver.method import Method
from jaxsdp._methods.dikin_newton import DikinNewton
from jaxsdp._methods.mehrotra import Mehrotra
from jaxsdp._methods.monteiro import LongStep, ShortStep
from jaxsdp._methods.self_regular import SelfRegular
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


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"Unknown method {method!r}. Give a method object, or one of: {', '.join(METHODS)}."
        )
    return METHODS[method]
