import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsdp

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling is nearly all of the suite's time. Tests in subprocesses use the optimiser.
jax.config.update("jax_disable_most_optimizations", True)

SHARED = Path(__file__).parents[2] / "shared"


def _folder(variable, default):
    folder = Path(os.environ.get(variable, default))
    if not folder.is_dir():
        pytest.skip(f"set {variable} to run this test")
    return folder


@pytest.fixture
def sdplib():
    folder = _folder("JAXSDP_SDPLIB", SHARED / "sdplib")
    return lambda name: jaxsdp.read_sdpa(folder / f"{name}.dat-s")


@pytest.fixture
def sdpa_cases():
    return _folder("JAXSDP_CASES", SHARED / "cases") / "sdpa"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each holds many memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """The seconds that each compilation takes during the test."""
    found = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            found.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)
