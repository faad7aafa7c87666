"""Each cone alone, and their product: one set of identities that all must meet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import internals

from benchmarks.problems import Shape, planted
from jaxsdp._api.plan import plan
from jaxsdp._cones.scalings import Framed, NesterovTodd
from jaxsdp._linalg.boundary import FAR
from jaxsdp._linalg.parts import summed
from jaxsdp._model import grouping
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
    "product": Shape((2, -40), M, sparse=True, cones=((3,),)),
}


def thinned(rng, A):
    """Mostly one entry a column, and one full column."""
    A = A.toarray()
    mask = rng.random(A.shape) < 1 / M
    mask[:, 0] = True
    return scipy.sparse.csr_array(A * mask)


def laws(cone, A, X, S, Z, W, y):
    """Pairs that must be equal. X and S are inside the cone, and Z and W are any elements."""
    e, factors = cone.identity(X), cone.factor(X, S)

    def spectral(f, Z):
        values, frame = cone.eigen(Z)
        return frame.compose(values.map(f))

    def least(Z):
        return jnp.stack([x.min((0, 1)) for x in cone.eigen(Z)[0]]).min(0)

    def full(parts):
        upper = summed(parts, M, y) * np.triu(np.ones((M, M)) - np.eye(M) / 2)[:, :, None]
        return upper + upper.swapaxes(0, 1)

    def slope(f, Z):
        return (f(Z + W * 1e-6) - f(Z - W * 1e-6)) * 0.5e6

    yield "identity", cone.jordan(e, Z), Z
    yield "degree", e.inner(e), np.full(LANES, cone.degree)
    yield "associative form", cone.jordan(X, Z).inner(W), X.inner(cone.jordan(Z, W))
    yield "product", cone.symmetric(cone.product(X, Z)), cone.jordan(X, Z)
    yield "square", spectral(jnp.square, Z), cone.jordan(Z, Z)
    yield "inverse", cone.jordan(X, cone.inverse(X)), e
    yield "inside", cone.inside(cone.factor(X, -S)), np.array([[True] * LANES, [False] * LANES])
    barrier = slope(lambda X: cone.eigen(X)[0].map(jnp.log).sum(), X)
    yield "barrier's gradient", barrier, cone.inverse(X).inner(W)

    values, basis = cone.eigen(Z)
    positive, size = values.map(lambda z: jnp.maximum(z, 0)), values.map(jnp.abs)
    jacobian = Framed(basis, cone.pairs(positive, jnp.add) / cone.pairs(size, jnp.add))
    projection = slope(lambda Z: spectral(lambda z: jnp.maximum(z, 0), Z), Z)
    yield "projection's derivative", projection, jacobian.apply(W)

    steps = cone.reach(factors, Z - X * 3, W * 0, True)
    near = [least(X + (Z - X * 3) * steps[0] * share) > 0 for share in (0.98, 1.02)]
    yield "reach", (near, steps[1]), ([np.ones(LANES), np.zeros(LANES)], np.full(LANES, FAR))

    frame, v = cone.nesterov_todd(factors)
    yield "scaled point", (frame.into(S), frame.compose(v)), (frame.diagonal(v), X)
    yield "products", cone.products(X, S).map(jnp.log).sum(), (v * v).map(jnp.log).sum()
    d = cone.diagonal(S).map(jnp.sqrt)
    yield "congruence", frame.scaled(d).compose(v), X * cone.congruence(d)
    yield "congruence keeps the cone", least(X * cone.congruence(d)) > 0, np.ones(LANES)
    damped = Framed(*cone.damped(frame, v.map(lambda x: 0 * x[0] + 0.7)))
    yield "damped", damped.apply(W), Framed(frame, None).apply(W - damped.apply(W) * 0.7)

    own = cone.linearised(factors, X, S, A, W)
    weighted = Framed(frame, cone.pairs(v, lambda a, b: 1 + a * b + a + b))
    for H in (own.scaling, jacobian, weighted, damped):
        yield "lift", H.lift(A, y), H.apply(A.adjoint(y))
        yield "schur", (full(H.schur(A)) * y).sum(1), A.apply(H.lift(A, y))
    # Whatever the direction, the second-order term accounts for <dX, dS> in the gap.
    for terms in (own, NesterovTodd(cone, factors, W)):
        yield "terms", (terms.inverse, terms.scaling.apply(S)), (cone.inverse(S), X)
        dS = W - A.adjoint(y)
        yield "residual", terms.of_residual, terms.scaling.apply(W)
        term, _ = terms.second_order(-X - terms.scaling.apply(dS), y, dS, None)
        yield "second order", term.inner(S), (-X - terms.scaling.apply(dS)).inner(dS)


@pytest.mark.parametrize("name", SHAPES)
@internals()
def test_identities_and_finite_differences(name, rng, monkeypatch):
    monkeypatch.setattr(grouping, "_SMALL_ROWS", 0)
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
        X, S = (cone.jordan(R, R) + cone.identity(R) * 0.5 for R in (P, Q))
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
