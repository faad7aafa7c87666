import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import UNOPTIMISED

import jaxsdp
from jaxsdp._runtime import cache, compiler

os.environ["JAXSDP_CACHE_DIR"] = "off"  # but for `_shared_cache`
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling is nearly all of the suite's time.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)  # tracing makes many objects and little garbage
with pytest.MonkeyPatch.context() as patch:
    patch.setenv("XLA_FLAGS", UNOPTIMISED["XLA_FLAGS"])
    jax.jit(lambda: None).lower().compile()  # XLA reads its flags once

SHARED = Path(__file__).parents[2] / "shared"


def pytest_collection_finish():
    gc.freeze()  # so that no collection visits the imported libraries again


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
def cblib():
    return _folder("JAXSDP_CBLIB", SHARED / "cblib")


@pytest.fixture
def quantum():
    return _folder("JAXSDP_QUANTUM", SHARED / "quantum")


@pytest.fixture
def sdpa_cases():
    return _folder("JAXSDP_CASES", SHARED / "cases") / "sdpa"


@pytest.fixture
def several_devices():
    if jax.device_count() < 4:
        pytest.skip("this test needs four devices")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="module")
def _compiled_programs(request):
    with pytest.MonkeyPatch.context() as patch:
        # Marking small kernels, parting fusions and writing sums out double the time to compile.
        if getattr(request.module, "MARKS_KERNELS", False):
            patch.setenv("JAXSDP_OPTIMISE", "1")
        yield
    jax.clear_caches()  # each holds many memory mappings, of which a process may have only so many
    gc.collect()


@pytest.fixture(autouse=True)
def _shared_cache(request, tmp_path_factory):
    """The tests of one run share programs, unless they patch something, which no key covers."""
    base, store = tmp_path_factory.getbasetemp(), cache.store
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "programs"

    def store_elsewhere(stem, *entry):
        if stem and stem.parent != folder:
            store(stem, *entry)

    with pytest.MonkeyPatch.context() as patch:
        if {"monkeypatch", "compilations"}.isdisjoint(request.fixturenames):
            patch.setenv("JAXSDP_CACHE_DIR", str(folder))
        else:
            patch.setattr(cache, "store", store_elsewhere)
        yield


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


@pytest.fixture
def programs(monkeypatch):
    """The names of the stages that are compiled during the test."""
    found, compiled = [], compiler._compiled

    def spy(*args):
        found.append(args[-1].partition("+")[0])
        return compiled(*args)

    monkeypatch.setattr(compiler, "_compiled", spy)
    jax.clear_caches()
    return found
