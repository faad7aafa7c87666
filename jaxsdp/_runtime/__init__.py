"""How a solve runs under JAX: the primitive, chunks, the cache and every XLA workaround."""
