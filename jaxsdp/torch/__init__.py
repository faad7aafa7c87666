"""jaxsdp's layers, and any other JAX function, inside PyTorch's autograd."""

try:
    import torch as _torch  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxsdp.torch needs PyTorch; install jaxsdp with the extra [torch]."
    ) from error

from jaxsdp.torch._function import from_jax
from jaxsdp.torch._layer import CvxpyLayer

__all__ = ["CvxpyLayer", "from_jax"]

CvxpyLayer.__module__ = from_jax.__module__ = __name__  # the name that pickles hold
