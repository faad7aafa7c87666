"""Batches of small problems beside Moreau. Every answer is checked in NumPy."""

import json
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsdp
from benchmarks import checks, common, peers
from benchmarks.problems import family, symmetric
from benchmarks.relaxations import LAYERS

BATCH = {3: 4096, 5: 4096, 10: 4096, 20: 256, 30: 64, 50: 8}
CASES = [f"{kind}:{name}" for kind in ("solve", "gradient", "training") for name in LAYERS]
CASES += [f"{kind}:{n}" for kind in ("solve", "threads") for n in BATCH]
CASES += [f"gradient:{n}" for n in (5, 20)]
CASES += [f"{kind}:10" for kind in ("batched-A", "blocks", "scan", "float32", "two-devices")]
CASES += ["million:rotation"]
_SUMMARIES = [
    ("layers, solve", "solve", LAYERS),
    ("layers, with gradient", "gradient", LAYERS),
    ("layers, training step", "training", LAYERS),
    ("dense family, one core", "solve", BATCH),
    ("dense family, two cores", "threads", BATCH),
]
_SIZES = {"scan": 256, "million": 10**6, "training": 32}
_PEER_SECONDS = 0.3


class Work(NamedTuple):
    """Flat blocks. The last `bounds` rows are inequalities."""

    orders: list[int]
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    bounds: int = 0

    def head(self, count: int) -> "Work":
        return self._replace(C=self.C[:count], A=self.A[:count] if self.A.ndim == 3 else self.A)

    def blocks(self, flat: Any) -> list[Any]:
        ends = np.cumsum([n * n for n in self.orders])
        return [
            flat[..., end - n * n : end].reshape(*flat.shape[:-1], n, n)
            for n, end in zip(self.orders, ends, strict=True)
        ]

    def problem(self, C: Any, A: Any, b: Any) -> jaxsdp.Problem:
        m = len(self.b) - self.bounds
        bounds = (self.blocks(A[m:]), b[m:]) if self.bounds else None
        return jaxsdp.Problem(self.blocks(C), self.blocks(A[:m]), b[:m], inequalities=bounds)

    def error(self, X: Any, y: Any, S: Any) -> float:
        """Over all members, a slice at a time."""
        parts = [slice(k, k + 4096) for k in range(0, len(X), 4096)]
        rows = [self.A[part] if self.A.ndim == 3 else self.A for part in parts]
        return max(
            float(
                checks.flat_errors(
                    self.blocks, self.C[k], A, self.b, self.bounds, X[k], y[k], S[k]
                ).max()
            )
            for k, A in zip(parts, rows, strict=True)
        )

    def gradient_error(self, gradient: Any, weights: np.ndarray, X: Any, y: Any) -> float:
        """The worst of 8 members, against a dense solve at a point refined by Newton's method.

        It is relative to the gradient's norm or to 1, since a pinned solution's gradient is zero.
        """
        (n,), errors = self.orders, []
        A = self.A.reshape(-1, n, n)
        for C, found, x, dual in zip(
            *(np.asarray(v[:8]) for v in (self.C, gradient, X, y)), strict=True
        ):
            C, x = C.reshape(n, n), x.reshape(n, n)
            exact = checks.refined_linearisation(C, A, self.b, x, dual)(
                [weights.reshape(n, n)], 0 * self.b
            )[0][0]
            errors.append(
                np.linalg.norm(symmetric(found.reshape(n, n)) - exact)
                / max(np.linalg.norm(exact), 1)
            )
        return float(max(errors))


def work_for(kind: str, name: str, most: int = 10**6) -> Work:
    """`name` is that of a layer, or the order of the dense family."""
    if name in LAYERS:
        batch = min(_SIZES.get(kind, 256 if name == "clauses" else 4096), most)
        C, A, b = LAYERS[name](np.random.default_rng(0), batch)
        C = C.astype(np.float32) if kind == "training" else C
        return Work([A.shape[1]], C.reshape(batch, -1), A.reshape(len(b), -1), b)
    n = int(name)
    batch = min(_SIZES.get(kind, BATCH.get(n, 256)), most)
    C, A, b = family(n, batch)
    C, A = C.reshape(batch, -1), A.reshape(n, -1)
    if kind == "batched-A":
        noise = symmetric(np.random.default_rng(1).standard_normal((batch, n, n, n))) / 10
        noise[:, 0] = 0
        return Work([n], C, A + noise.reshape(batch, n, -1), b)
    if kind == "blocks":
        C, A, b = zip(*(family(n, batch, seed) for seed in range(3)), strict=True)
        return Work(
            [n] * 3, np.hstack(C).reshape(batch, -1), np.hstack(A).reshape(n, -1), sum(b), 2
        )
    return Work([n], C, A, b)


def weights_for(n: int) -> np.ndarray:
    return symmetric(np.random.default_rng(2).standard_normal((n, n))).ravel()


def ours(kind: str, name: str) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", kind != "training")
    work = work_for(kind, name)
    weights = weights_for(work.orders[0])
    options = {"precision": "float32"} if kind == "float32" else {}

    def one(C: Any, A: Any = work.A, b: Any = work.b) -> tuple[Any, ...]:
        s = jaxsdp.solve(work.problem(C, A, b), **options)
        X, S = (jax.numpy.concatenate([M.ravel() for M in side]) for side in (s.X, s.S))
        return X, jax.numpy.concatenate([s.y, -s.z]), S, s.status, s.iterations

    def with_gradient(*data: Any) -> tuple[Any, ...]:
        gradient, answer = jax.grad(
            lambda C: ((a := one(C, *data[1:]))[0] @ weights, a), has_aux=True
        )(data[0])
        return *answer, gradient

    # A layer closes over its rows. The dense family passes them.
    data = jax.device_put((work.C,) if name in LAYERS else (work.C, work.A, work.b))
    axes = (0, 0 if work.A.ndim == 3 else None, None)[: len(data)]
    run = jax.jit(jax.vmap(with_gradient if kind in ("gradient", "training") else one, axes))
    if kind == "threads":
        run = jax.vmap(one, axes)
    if kind == "scan":
        run = jax.jit(lambda C, *rest: jax.lax.map(lambda C: one(C, *rest), C))
    if kind == "two-devices":
        run = jaxsdp.parallel_map(one, axes)
    work = work._replace(C=np.asarray(data[0], float))
    (X, y, S, status, iterations, *gradient), first, warm = common.timed(lambda: run(*data))
    figures = {
        "memory": common.peak_gigabytes(),
        "first": first,
        "batch": len(X),
        "warm": warm / len(X),
    }
    X, y, S = (np.asarray(x, float) for x in (X, y, S))
    figures["error"] = work.error(X, y, S)
    figures["gradient"] = work.gradient_error(gradient[0], weights, X, y) if gradient else None
    return {**figures, "iterations": float(iterations.mean()), "optimal": int((status == 0).sum())}


def moreau(kind: str, name: str) -> dict[str, Any]:
    """In the faster of its forms, on as much of the batch as it solves in a short time."""
    whole = work_for(kind, name, 1 if kind == "scan" else 4096)
    whole = whole._replace(C=whole.C.astype(float))
    weights = weights_for(whole.orders[0]) if kind in ("gradient", "training") else None

    def timed(form: str, count: int) -> tuple[float, Work, Any]:
        work = whole.head(count)
        run, unpack = peers.moreau_solver(form, *work, weights)
        result, _, warm = common.timed(run, _PEER_SECONDS)
        return warm / len(work.C), work, unpack(result)

    # Its time is linear in the batch, once both cores have work.
    few = 2 if whole.orders[0] > 15 else 64
    each, form = min((timed(form, few)[0], form) for form in "Xy")
    count = len(whole.C) if kind == "training" else 2 * int(_PEER_SECONDS / each / 2 + 2)
    warm, work, (X, y, S, gradient) = timed(form, count)
    wrong = None if weights is None else work.gradient_error(gradient, weights, X, y)
    return {"warm": warm, "error": work.error(X, y, S), "gradient": wrong}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--cases", nargs="+", default=CASES, metavar="KIND:NAME")
    args = parser.parse_args()
    common.configure(args)
    if args.worker:
        case, own = args.worker
        print(json.dumps((ours if own else moreau)(*case.split(":"))))
        return
    report, ratios, rate = common.Report(args.out, "batch"), {}, common.matmul_rate()
    report.line(
        f"Matrix products reach {rate / 1e9:.0f} GFLOP/s. Times are microseconds a problem."
    )
    headings = "case, batch, optimal, iterations, ours, peer, ratio, error, peer's, gradient error"
    report.table(*headings.split(", "), "peer's", "first call, s", "GB")
    for case in args.cases:
        devices = {"JAX_NUM_CPU_DEVICES": "2"} if case.startswith("two") else {}
        us = common.in_worker(__spec__.name, [case, True], **devices)
        peer = common.in_worker(__spec__.name, [case, False])
        ratios[case] = peer["warm"] / us["warm"]
        times = 1e6 * us["warm"], 1e6 * peer["warm"], ratios[case]
        errors = us["error"], peer["error"], us["gradient"], peer["gradient"]
        report.row(
            case,
            us["batch"],
            us["optimal"],
            us["iterations"],
            *times,
            *errors,
            us["first"],
            us["memory"],
        )
    report.table("cases", "geometric mean", "least")
    for label, kind, names in _SUMMARIES:
        if found := [ratios[case] for name in names if (case := f"{kind}:{name}") in ratios]:
            report.row(label, common.geometric_mean(found), min(found))
    figure = Figure(figsize=(7, 1 + len(ratios) / 5), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(ratios)[::-1], list(ratios.values())[::-1], log=True), fmt="%.1f")
    axes.axvline(1, color="k")
    axes.set_xlabel("throughput over Moreau's")
    figure.savefig(report.picture)


if __name__ == "__main__":
    main()
