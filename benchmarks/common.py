"""Timing, isolation and reporting for all benchmarks."""

import argparse
import contextlib
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

_TAKES_TURNS = "BENCHMARK_TAKES_TURNS"


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", help="a JAX platform, such as cpu or cuda")
    result.add_argument("--out", type=Path, default=Path("results"), help="for tables and plots")
    result.add_argument("--worker", type=json.loads, help=argparse.SUPPRESS)
    return result


def sdplib_option(parser: argparse.ArgumentParser) -> None:
    folder = os.environ.get("JAXSDP_SDPLIB")
    parser.add_argument("--sdplib", type=Path, default=folder, required=not folder)


def configure(args: argparse.Namespace) -> None:
    """Set up this process, and through the environment its workers and the peers."""
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    if not args.worker:
        os.environ["JAXSDP_CACHE_DIR"] = "off"
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if args.device:
        os.environ["JAX_PLATFORMS"] = args.device
        jax.config.update("jax_platforms", args.device)
    jax.config.update("jax_enable_x64", True)


def once(run: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(run()), time.perf_counter() - began


def timed(run: Callable[[], Any], seconds: float = 1.0) -> tuple[Any, float, float]:
    """The result, the first call's time, and the best of the calls in about `seconds` more."""
    result, first = once(run)
    if os.environ.get(_TAKES_TURNS):
        input(f"{_TAKES_TURNS}\n")
    times: list[float] = []
    while sum(times) < seconds:
        result = None  # or two results would be in memory at once
        result, taken = once(run)
        times.append(taken)
    return result, first, min(times)


def operations(run: Callable[[], Any]) -> list[tuple[str, float]]:
    """The name and the seconds of each operation that XLA executes, by its own profiler."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(run())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (e for plane in profile.planes for line in plane.lines for e in line.events)
    return [(e.name, e.duration_ns / 1e9) for e in events if any(k == "hlo_op" for k, _ in e.stats)]


def peak_gigabytes() -> float:
    with contextlib.suppress(OSError):  # getrusage would count the parent's memory too
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _worker(module: str, job: Any) -> list[str]:
    return [sys.executable, "-m", module, *sys.argv[1:], "--worker", json.dumps(job)]


def in_worker(module: str, job: Any, **environment: str) -> dict[str, Any]:
    """Run one job in a new process, so that its first call and its memory are its own."""
    done = subprocess.run(
        _worker(module, job), capture_output=True, text=True, env={**os.environ, **environment}
    )
    if done.returncode:
        raise RuntimeError(f"{job} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def in_workers(module: str, jobs: list[Any]) -> dict[Any, dict[str, Any]]:
    """The results of the jobs that succeed. They compile side by side, and are timed in turn."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    env = {**os.environ, _TAKES_TURNS: "1"}
    workers = [subprocess.Popen(_worker(module, job), text=True, env=env, **pipes) for job in jobs]
    first_lines, results = [worker.stdout.readline() for worker in workers], {}
    for job, worker, first in zip(jobs, workers, first_lines, strict=True):
        printed = first + worker.communicate("\n")[0]
        if not worker.returncode:
            results[job] = json.loads(printed.splitlines()[-1])
    return results


def matmul_rate() -> float:
    """Float64 operations per second in a large product, on all cores."""
    M, product = jax.numpy.ones((1500, 1500)), jax.jit(lambda M: M @ M)
    return 2 * 1500**3 / timed(lambda: product(M))[2]


def hardware() -> str:
    name = platform.processor()
    with contextlib.suppress(OSError, IndexError):
        name = Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip("\t :")
    device = jax.devices()[0].device_kind
    return f"Device: {device}. Host: {name}, {os.cpu_count()} cores. JAX {jax.__version__}."


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values)))) if values else float("nan")


class Report:
    """Markdown that goes to the screen and to a file, line by line."""

    def __init__(self, folder: Path, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path, self.picture = folder / f"{name}.md", folder / f"{name}.png"
        self.path.write_text("")
        self.line(hardware())

    def line(self, text: str = "") -> None:
        print(text, flush=True)
        with self.path.open("a") as file:
            print(text, file=file)

    def row(self, *cells: Any) -> None:
        self.line("| " + " | ".join(map(_cell, cells)) + " |")

    def table(self, *headings: str) -> None:
        self.line()
        self.row(*headings)
        self.row(*["---"] * len(headings))


def _cell(x: Any) -> str:
    if not isinstance(x, float):
        return "" if x is None else str(x)
    if x and not 1e-3 <= abs(x) < 1e7:
        return f"{x:.1e}"
    return f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}"
