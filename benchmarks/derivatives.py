"""Is `differentiable` right? Plant small layers, and check their derivatives in all of the data."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np

import jaxsdp
from benchmarks import common, exact
from benchmarks.exact import ALPHA, Data
from jaxsdp.cvxpy import CvxpyLayer

TOLERANCE, SMOOTH_SPREAD, ROWS = 1e-5, 1e5, 3
SIZES = {"nonnegative": 4, "second-order": 4, "semidefinite": 9, "exponential": 3, "power": 3}
KINDS = "plain", "tie", "zero weight", *["spread"] * 5


class Family(NamedTuple):
    """The outputs are X, or y through "solve_lmi" and "CVXPY, dual"."""

    interface: str
    cone: str
    repeats: bool = False  # it states one constraint twice
    weighted: bool = False  # it has a quadratic term in its outputs
    dtype: str = "float64"

    @property
    def is_dual(self) -> bool:
        return self.interface in ("solve_lmi", "CVXPY, dual")


FAMILIES = [
    Family("solve", "semidefinite", repeats=True),
    Family("solve", "nonnegative", weighted=True),
    Family("solve", "second-order"),
    Family("solve", "exponential"),
    Family("solve", "power", repeats=True),
    Family("solve", "semidefinite", repeats=True, dtype="float32"),
    Family("solve_lmi", "semidefinite", weighted=True),
    Family("solve_lmi", "nonnegative", repeats=True),
    Family("solve_lmi", "semidefinite", repeats=True, weighted=True, dtype="float32"),
    Family("CVXPY", "semidefinite"),
    Family("CVXPY", "exponential", repeats=True),
    Family("CVXPY", "power", weighted=True),
    Family("CVXPY, dual", "second-order", repeats=True, weighted=True),
    Family("CVXPY, dual", "nonnegative", repeats=True, dtype="float32"),
]


def _pair(rng: np.random.Generator, cone: str, spread: float) -> tuple[Any, Any, np.ndarray]:
    """Complementary X and S, and a map of the cone onto itself with about that condition number."""
    a, c, t = *rng.uniform(0.5, 2, 2), rng.uniform(-1, 1)
    U, V = np.linalg.qr(rng.standard_normal((2, 3, 3)))[0]
    if cone == "nonnegative":
        stretch = spread ** rng.permutation([0.5, -0.5, t / 2, 0])
        return np.array([a, c, 0, 0]), np.array([0, 0, c, a]), np.diag(stretch)
    if cone == "semidefinite":
        root = V * spread ** np.array([0.25, t / 4, -0.25]) @ V.T
        return (U * [a, 0, 0] @ U.T).ravel(), (U * [0, c, 1] @ U.T).ravel(), np.kron(root, root)
    if cone == "second-order":
        up, down = np.append(1, V[0]) / 2**0.5, np.append(1, -V[0]) / 2**0.5
        boost = (spread**0.5 - 1) * np.outer(up, up) + (spread**-0.5 - 1) * np.outer(down, down)
        return a * np.append(1, U[0]), c * np.append(1, -U[0]), np.eye(4) + boost
    if cone == "exponential":
        shift = np.array([[1, np.log(spread), 0], [0, 1, 0], [0, 0, spread]])
        return a * np.array([t, 1, np.exp(t)]), c * np.array([-1, t - 1, np.exp(-t)]), shift
    x, y = np.exp((1 - ALPHA) * t), np.exp(-ALPHA * t)
    stretch = np.diag([spread ** (1 - ALPHA), spread**-ALPHA, 1])
    return a * np.array([x, y, 1]), c * np.array([ALPHA / x, (1 - ALPHA) / y, -1]), stretch


def _symmetric(cone: str, flat: np.ndarray) -> np.ndarray:
    order = np.append(np.arange(9).reshape(3, 3).T, [9, 10])
    return (flat + flat[..., order]) / 2 if cone == "semidefinite" else flat


def planted(seed: int, family: Family, kind: str, spread: float) -> tuple[Data, Data, np.ndarray]:
    """The data, a direction in all of them, and the solution (X, y)."""
    rng, cone = np.random.default_rng(seed), family.cone
    X, S, T = _pair(rng, cone, spread)
    A, y = rng.standard_normal((ROWS, len(X) + 2)), rng.standard_normal(ROWS)
    A[:, :-2] = A[:, :-2] @ np.linalg.inv(T)
    A = _symmetric(cone, np.linalg.qr(_symmetric(cone, A).T)[0].T)  # so the rows hide the stretch
    X, S = np.append(T @ X, [1, 0]), np.append(np.linalg.solve(T.T, S), [0, 1])
    if kind == "tie" and family.is_dual:
        A[1] = A[0]
    elif kind == "tie":
        A[:, -1], S[-1] = A[:, -2], 0
    weight = rng.uniform(0.1, 1) * (family.weighted and kind == "plain")
    w, v = (0.0, weight) if family.is_dual else (weight, 0.0)
    y = y - A @ S * (kind == "spread")  # which makes the cost as small as it can be
    data = Data(_symmetric(cone, y @ A + S - w * X), A, A @ X + v * y, np.array(w), np.array(v))
    C, A, b = (rng.standard_normal(x.shape) for x in data[:3])
    w, v = np.array([not family.is_dual, family.is_dual]) * float(family.weighted)
    direction = Data(_symmetric(cone, C), _symmetric(cone, A), b, np.array(w), np.array(v))
    return *jax.tree.map(lambda x: x.astype(family.dtype), (data, direction)), np.append(X, y)


def _blocks(family: Family, flat: Any) -> list[Any]:
    shape = (3, 3) if family.cone == "semidefinite" else (-1,)
    return [flat[..., :-2].reshape(*flat.shape[:-1], *shape), flat[..., -2:]]


def _native(family: Family, d: Data) -> tuple[Any, Any]:
    rows = np.array([0, 1, 2, 0][: ROWS + family.repeats])
    scale = np.array([1, 1, 1, 0.3][: len(rows)], family.dtype)
    named = {"second-order": jaxsdp.SecondOrder(), "exponential": jaxsdp.Exponential()}
    problem = jaxsdp.Problem(
        _blocks(family, d.C),
        _blocks(family, d.A[rows] * scale[:, None]),
        d.b[rows] * scale,
        quadratic=d.w if family.weighted else None,
        cones=[(named | {"power": jaxsdp.Power(ALPHA)}).get(family.cone), None],
    )
    s = jaxsdp.solve(problem)
    return jax.numpy.concatenate([x.ravel() for x in s.X]), s.differentiable


def _lmi(family: Family, d: Data) -> tuple[Any, Any]:
    F0, F = (
        [*x, x[1]][: 2 + family.repeats] for x in (_blocks(family, d.C), _blocks(family, -d.A))
    )
    P = d.v * np.eye(ROWS, dtype=family.dtype) if family.weighted else None
    found = jaxsdp.solve_lmi(-d.b, F0, F, quadratic=P)
    return found.x, found.differentiable


def _in_cone(cone: str, x: Any) -> list[Any]:
    if cone == "semidefinite":
        own = cp.reshape(x[:-2], (3, 3), order="C") >> 0
    elif cone == "second-order":
        own = cp.norm(x[1:-2]) <= x[0]
    elif cone == "nonnegative":
        own = x[:-2] >= 0
    else:
        own = cp.ExpCone(*x[:3]) if cone == "exponential" else cp.PowCone3D(*x[:3], ALPHA)
    return [own, x[-2:] >= 0]


def _layer(family: Family) -> Callable[[Data], tuple[Any, Any]]:
    size, weight = SIZES[family.cone] + 2, cp.Parameter(nonneg=True)
    C, A, b = cp.Parameter(size), cp.Parameter((ROWS, size)), cp.Parameter(ROWS)
    if family.is_dual:
        variables = [x := cp.Variable(ROWS)]
        cost, rows = -b @ x, _in_cone(family.cone, C - x @ A)
    else:
        is_matrix = family.cone == "semidefinite"
        variables = [cp.Variable((3, 3) if is_matrix else size - 2, symmetric=is_matrix)]
        variables.append(cp.Variable(2))
        x = cp.hstack([cp.vec(part, order="C") for part in variables])
        cost, rows = C @ x, [*_in_cone(family.cone, x), A @ x == b]
    if family.repeats:
        rows.append((C - x @ A)[-2:] >= 0 if family.is_dual else 0.3 * A[0] @ x == 0.3 * b[0])
    cost += weight * cp.sum_squares(x) / 2 if family.weighted else 0
    parameters = [C, A, b, weight][: 3 + family.weighted]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), rows), parameters, variables)

    def outputs(d: Data) -> tuple[Any, Any]:
        found, info = layer.with_info(*[d.C, d.A, d.b, d.w + d.v][: len(parameters)])
        return jax.numpy.concatenate([x.ravel() for x in found]), info.differentiable

    return outputs


def _derivatives(family: Family, weights: np.ndarray) -> Callable[[Data, Data], Any]:
    """Along the direction: the outputs' tangent, and two derivatives of `weights` times them."""
    own = {"solve": _native, "solve_lmi": _lmi}.get(family.interface)
    outputs = (lambda d: own(family, d)) if own else _layer(family)

    def one(data: Data, direction: Data) -> Any:
        def first(d: Data) -> Any:
            x, pull_back, flag = jax.vjp(outputs, d, has_aux=True)
            (gradient,) = pull_back(weights.astype(x.dtype))
            return (x, sum((g * t).sum() for g, t in zip(gradient, direction, strict=True))), flag

        (_, slope), (tangent, bend), flag = jax.jvp(first, (data,), (direction,), has_aux=True)
        return flag, tangent, slope, bend

    return jax.jit(jax.vmap(one))


def trials(family: Family, count: int) -> Iterator[tuple[str, float, bool, float]]:
    """Each layer's kind, spread and flag; and if that is set, its derivatives' relative error."""
    kinds = [KINDS[k % len(KINDS)] for k in range(count)]
    kinds = ["plain" if k == "zero weight" and not family.weighted else k for k in kinds]
    digits = np.random.default_rng(0).uniform(0, 8 if family.dtype == "float64" else 2, count)
    spreads = 10 ** (digits * np.equal(kinds, "spread"))
    members = [planted(k, family, *own) for k, own in enumerate(zip(kinds, spreads, strict=True))]
    part = slice(-ROWS, None) if family.is_dual else slice(-ROWS)
    weights = np.cos(np.arange(len(members[0][2][part])))
    data, directions, _ = jax.tree.map(lambda *x: np.stack(x), *members)
    results = zip(*jax.device_get(_derivatives(family, weights)(data, directions)), strict=True)
    for kind, spread, member, (flag, *found) in zip(kinds, spreads, members, results, strict=True):
        error = np.inf if flag else np.nan
        if flag and kind != "tie":
            _, first, second = exact.derivatives(family.cone, *member)[:, part]
            misses = found[0] - first, found[1] - weights @ first, found[2] - weights @ second
            sizes = map(np.linalg.norm, (first, first, second))
            error = max(np.linalg.norm(x) / size for x, size in zip(misses, sizes, strict=True))
        yield kind, spread, bool(flag), error


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--count", type=int, default=160, help="layers of each family")
    args = parser.parse_args()
    common.configure(args)
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    errors: dict[str, float] = defaultdict(float)
    for family in FAMILIES:
        for kind, spread, flag, error in trials(family, args.count):
            is_smooth = kind != "tie" and spread < SMOOTH_SPREAD
            if (flag and not error <= TOLERANCE) or (is_smooth and not flag):
                print(f"{family}, {kind}, spread {spread:.0e}: error {error:.0e}", flush=True)
            kind += (" below 1e5" if is_smooth else " from 1e5 to 1e8") * (kind == "spread")
            for name in (kind, "smooth" if is_smooth else "other", "all"):
                counts[name].update(layers=1, trusted=flag, wrong=flag and not error <= TOLERANCE)
                errors[name] = np.fmax(errors[name], error)
    report = common.Report(args.out, "derivatives")
    report.table("planted", "layers", "flag is true", "of those, wrong", "largest error")
    for name in [*sorted(counts.keys() - {"smooth", "other", "all"}), "all"]:
        report.row(
            name, *(counts[name][k] + 0 for k in ("layers", "trusted", "wrong")), errors[name]
        )
    raise SystemExit(
        counts["all"]["wrong"] > 0
        or counts["smooth"]["trusted"] < 0.99 * counts["smooth"]["layers"]
    )


if __name__ == "__main__":
    main()
