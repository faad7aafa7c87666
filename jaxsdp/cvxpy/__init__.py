"""jaxsdp as a CVXPY solver, and as a layer built from a CVXPY model."""

try:
    import cvxpy as _cvxpy  # noqa: F401
except ImportError as error:
    raise ImportError("jaxsdp.cvxpy needs CVXPY; install jaxsdp with the extra [cvxpy].") from error

from jaxsdp.cvxpy._layer import CvxpyLayer
from jaxsdp.cvxpy._solver import JaxSDP

__all__ = ["CvxpyLayer", "JaxSDP"]

JaxSDP.__module__ = CvxpyLayer.__module__ = __name__  # the name that pickles hold
