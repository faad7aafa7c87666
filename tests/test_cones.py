"""Each cone alone, and their product: one set of identities that all must meet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import internals

from benchmarks.problems import Shape, planted
from jaxsdp._api.choice import plan
from jaxsdp._cones.base import DualStep
from jaxsdp._cones.scalings import Framed
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.parts import summed
from jaxsdp._model import kernels
from jaxsdp._model.layout import Layout

M, LANES = 30, 2
SHAPES = {
    "nonnegative": Shape((-5,), M),
    "real": Shape((3, 3), M),
    "real, stacked": Shape((4,) * 8, M, sparse=True),
    "hermitian": Shape((2j,), M),
    "second-order": Shape((), M, cones=((3, 4),)),
    "second-order, sparse and padded": Shape(
        (), M, sparse=True, cones=((2,), (3,), (9, 4), (5,), (6,))
    ),
    "exponential": Shape((), M, exponential=20),
    "power, sparse": Shape((), M, sparse=True, alpha=(0.1, 0.5, 0.8) * 7),
    "product": Shape((2, -40), M, sparse=True, cones=((3,),)),
}


def thinned(rng, A):
    """Mostly one entry a column, and one full column."""
    A = A.toarray()
    mask = rng.random(A.shape) < 1 / M
    mask[:, 0] = True
    return scipy.sparse.csr_array(A * mask)


def slope(f, Z, W):
    return (f(Z + W * 1e-6) - f(Z - W * 1e-6)) * 0.5e6


def is_inside(cone, X, S):
    return cone.inside(cone.factor(X, S))


def operator_laws(H, A, y):
    upper = summed(H.schur(A), M, y) * np.triu(np.ones((M, M)) - np.eye(M) / 2)[:, :, None]
    yield "lift", H.lift(A, y), H.apply(A.adjoint(y))
    yield "schur", ((upper + upper.swapaxes(0, 1)) * y).sum(1), A.apply(H.lift(A, y))


def laws(cone, A, X, S, Z, W, y):
    """Pairs that must be equal. X and S are inside their cones, and Z and W are any elements."""
    e, factors, yes = cone.identity(X), cone.factor(X, S), np.ones(LANES)
    each = cone.diagonal(X).map(lambda d: jnp.ones_like(d[0]))
    yield "degree", e.inner(e), np.full(LANES, cone.degree)
    yield "identity", cone.off_centre(e, e, each), e.zeros()
    yield "inside", is_inside(cone, X, -S), np.array([yes, 0 * yes])
    d = cone.congruence(cone.diagonal(S).map(jnp.sqrt))
    yield "congruence keeps the cone", is_inside(cone, X * d, S / d), np.array([yes, yes])
    primal, dual = cone.reach(factors, Z - X * 3, W - S * 3, True)
    for share in (0.98, 1.02):
        moved = X + (Z - X * 3) * primal * share, S + (W - S * 3) * dual * share
        yield "reach", is_inside(cone, *moved), np.full((2, LANES), share < 1)

    def split(X, S, mu=None):
        return cone.split(X, S, mu, cone.unit_frame(X))

    def jacobian(at):
        return Framed(at.V, cone.pairs(at.x, jnp.add) / cone.pairs(at.x + at.s, jnp.add))

    J = jacobian(at := split(Z, Z.zeros()))
    yield "Moreau's split", (at.X - at.S, at.X.inner(at.S)), (Z, 0 * yes)
    yield "in the cones", is_inside(cone, at.X + e * 1e-9, at.S + e * 1e-9), np.array([yes, yes])
    yield "projection's derivative", slope(lambda Z: split(Z, Z * 0).X, Z, W), J.apply(W)
    path = cone.tangent(at.X, at.S, None)
    yield "tangent", path.apply(J.apply(W), J.apply(W) - W), W.zeros()
    mean = Framed(at.V, cone.pairs(at.x + at.s, lambda a, b: (a + b) / 2))
    yield "common shift", path.apply(W, W), mean.apply(W)

    def shadow(S):
        return cone.linearised(cone.factor(X, S), X, S, A, W).inverse

    own, at = cone.linearised(factors, X, S, A, W), split(shadow(S) * 0.3, S, each * 0.3)
    path, dX = cone.tangent(at.X, at.S, each * 0.3), slope(shadow, S, W) * 0.3
    yield (
        "central",
        (at.X, at.S, cone.off_centre(at.X, S, each * 0.3)),
        (own.inverse * 0.3, S, S * 0),
    )
    yield "smoothed derivative", jacobian(at).apply(dX - W), dX
    yield "drift", path.apply(dX + own.inverse, W), path.drift
    damped = cone.curved(factors, W, each * 0.7)
    plain = cone.curved(factors, W, each * 0.0).scaling
    yield "damped", damped.scaling.apply(W), plain.apply(W - damped.scaling.apply(W) * 0.7)
    for H in (own.scaling, J, damped.scaling):
        yield from operator_laws(H, A, y)
    # Whatever the direction, the second-order term accounts for <dX, dS> in the gap.
    dual, dS = DualStep(y, -0.3), W * 0.7 - A.adjoint(y) - S * 0.3
    for terms, H, dy in ((own, own.scaling, dual), (own, own.scaling, None), (damped, plain, dual)):
        yield "terms", (terms.inverse, H.apply(S), terms.of_residual), (own.inverse, X, H.apply(W))
        term, _ = terms.second_order(-X - H.apply(dS), dy, dS, None)
        yield "second order", term.inner(S), (-X - H.apply(dS)).inner(dS)
    if not cone.nonsymmetric:
        yield from jordan_laws(cone, A, X, S, Z, W, y)
        gradient = slope(lambda S: cone.eigen(S)[0].map(jnp.log).sum(), S, W)
        yield "barrier's gradient", gradient, own.inverse.inner(W)
    elif len(cone.cones) == 1:
        (single,), (x,) = cone.cones, own.inverse
        barrier = slope(lambda X: single.barrier(*X.groups[0]).sum(0), own.inverse, W)
        yield "barrier's gradient", -barrier, S.inner(W)
        yield "second secant", own.scaling.apply(Blocks([single._own_shadow(*X)])), [x]


def jordan_laws(cone, A, X, S, Z, W, y):
    def jordan(X, S):
        return Blocks(c.jordan(x, s) for c, x, s in zip(cone.cones, X, S, strict=True))

    yield "unit", jordan(cone.identity(X), Z), Z
    yield "associative form", jordan(X, Z).inner(W), X.inner(jordan(Z, W))
    values, basis = cone.eigen(Z)
    yield "square", basis.compose(values * values), jordan(Z, Z)
    frame, v = cone.nesterov_todd(cone.factor(X, S))
    yield "scaled point", (frame.into(S), frame.compose(v)), (frame.diagonal(v), X)
    yield "products", cone.products(X, S).map(jnp.log).sum(), (v * v).map(jnp.log).sum()
    d = cone.diagonal(S).map(jnp.sqrt)
    yield "congruence", frame.scaled(d).compose(v), X * cone.congruence(d)
    yield from operator_laws(Framed(frame, cone.pairs(v, lambda a, b: 1 + a * b + a + b)), A, y)


@pytest.mark.parametrize("name", SHAPES)
@internals()
def test_identities_and_finite_differences(name, rng, monkeypatch):
    monkeypatch.setattr(kernels, "_SMALL_ROWS", 0)
    problem = planted(0, SHAPES[name]).problem()
    if SHAPES[name].sparse:
        rows = [thinned(rng, A) for A in problem.A]
        problem = type(problem)(problem.C, rows, problem.b, cones=problem.cones)
    planned = plan(problem, "mehrotra")
    task, names = planned.function.task, []

    @jax.jit
    def run(flats, y):
        layout, inputs = Layout(task.structure), task.read(planned.operands).inputs
        cone, (P, Q, Z, W) = layout.cone, map(layout.pack, flats)
        X, S = (cone.identity(R) + R * 0.1 for R in (P, Q))
        found = list(laws(cone, layout.constraints(inputs.dense, inputs.sparse), X, S, Z, W, y))
        names.extend(law for law, *_ in found)
        return [sides for _, *sides in found]

    results = run(
        rng.standard_normal((4, task.structure.size, LANES)), rng.standard_normal((M, LANES))
    )
    for law, sides in zip(names, results, strict=True):
        for left, right in zip(*map(jax.tree.leaves, sides), strict=True):
            np.testing.assert_allclose(
                *np.array([left, right], float), rtol=1e-6, atol=1e-7, err_msg=law
            )
