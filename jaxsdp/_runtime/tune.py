import os

import jax
import numpy as np

V = {}


def T(name, default):
    if not os.environ.get("TUNE"):
        return default
    return jax.pure_callback(
        lambda: np.float32(V.get(name, default)), jax.ShapeDtypeStruct((), np.float32)
    ).astype(float)
