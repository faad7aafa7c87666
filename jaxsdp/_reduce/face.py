"""Facial reduction. If b'w = 0 and Z = A'w is in the dual cones, every feasible x has <Z, x> = 0.

So X = V U V', where V spans the null space of Z. Some rows then become implied, w among them.
"""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

from jaxsdp._reduce import null_spaces
from jaxsdp._reduce.base import Link, Reduction
from jaxsdp._reduce.congruence import Congruence, congruence, gathered, shrinking
from jaxsdp._reduce.implied import Implied, implied_in
from jaxsdp._reduce.linear import ROUNDING, Linear, product, selection, vanishes
from jaxsdp._reduce.multipliers import Limits, Recovery
from jaxsdp._reduce.program import Answer, Data, Program

_MOST_FILL = 2 * 10**7


class Face(Reduction):
    congruence: Congruence
    implied: Implied
    recovery: Recovery
    A: Linear
    certificate: Any  # w
    zeros: np.ndarray  # the nonnegative numbers that go,
    slopes: Any  # and Z there

    loses_multipliers: ClassVar[bool] = True

    def posed(self, given: Data) -> Data:
        return self.implied.posed(given._replace(c=self.congruence.restricted(given.c)))

    def start(self, given: Data, point: Answer) -> Answer:
        x, s = self.congruence.taken(point.x), self.congruence.restricted(point.s)
        return self.implied.start(given, Answer(x, point.y, s))

    def solution(self, given: Data, found: Answer, tol: Any) -> Answer:
        own, y = self.congruence, self.implied.solution(given, found, tol).y
        is_moved = np.isin(np.arange(own.size), np.append(own.outer, self.zeros))
        x, s = own.lifted(found.x), given.c - self.A.T @ y
        s -= own.padded(own.restricted(s) - found.s)  # the residual stays what it was
        # These multipliers are not unique, so they have no derivative.
        limits = Limits.at(given, x, self.A, self.certificate, tol)
        dy = self._change(*jax.lax.stop_gradient((s, limits)))
        s = jnp.where(is_moved, s - self.A.T @ dy, own.padded(found.s))
        return Answer(x, y + dy, s)

    def _change(self, s: Any, limits: Limits) -> Any:
        own = self.congruence
        shares, multiple = self.recovery(gathered(s, own.outer), own.V, limits)
        dy = self.implied.combinations @ shares
        if len(self.zeros):
            needed = ((self.A.T @ dy - s)[self.zeros] / self.slopes).max()
            multiple = jnp.maximum(multiple, needed * (1 + ROUNDING))
        return dy - multiple * self.certificate

    def determines(self, gradient: Answer, found: Answer) -> Any:
        return self.implied.cancels(gradient.y - self.A @ gradient.s)


def on_face(p: Program, w: np.ndarray) -> Link | None:
    """None unless w is a certificate up to rounding."""
    w = np.where(np.abs(w) > ROUNDING * np.abs(w).max(), w, 0)
    _, at, values, _ = Linear.of(product(scipy.sparse.csr_array(w[None]), p.A))
    (block, i, j), spaces, roots = p.places(at), {}, []
    is_number = p.orders[block] == 0
    zeros, slopes = at[is_number], values[is_number]
    is_valid = np.isin(zeros, p.diagonal).all() and (slopes > 0).all()
    if not (len(at) and is_valid and vanishes(p.b @ w, np.abs(p.b) @ np.abs(w))):
        return None
    for k in np.unique(block[~is_number]).tolist():
        own = block == k
        Z = Linear(i[own], j[own], values[own], p.blocks[k].shape).matrix()
        if (space := null_spaces.of_semidefinite(Z)) is None:
            return None
        pivots, spaces[k] = selection(space.pivots, p.orders[k]), space
        roots.append(
            pivots.T @ np.linalg.inv(scipy.linalg.cholesky((pivots @ Z @ pivots.T).toarray()))
        )
    if not (found := congruence(p, spaces, zeros)) or _fill(p, found[0]) > _MOST_FILL:
        return None
    own, blocks = found
    restricted = p.posed(blocks, own.restricted_rows(p.A), Data(p.b, own.restricted(p.c)))
    if (implied := implied_in(restricted)) is None or not len(implied.dropped):
        return None
    A = scipy.sparse.hstack([p.A, scipy.sparse.csr_array((len(p.b), 1))]).tocsr()
    moves = implied.combinations.matrix().T @ A[:, own.outer.ravel()]
    recovery = Recovery.of(own.V, scipy.linalg.block_diag(np.zeros((0, 0)), *roots), moves)
    w = implied.combinations @ w[implied.dropped]  # the same, but it vanishes on the face exactly
    face = Face(own, implied, recovery, Linear.of(p.A), w, zeros, slopes)
    program = p.posed(blocks, restricted.A[implied.kept], implied.posed(restricted.data))
    return Link(face, program, f"A face {shrinking(p, spaces, len(zeros))}.")


def _fill(p: Program, own: Congruence) -> float:
    """A bound on the entries of the restricted rows."""
    counts = np.count_nonzero(own.V, 1)
    spread = np.ones(own.size + 1)
    spread[own.outer] = np.outer(counts, counts)
    return float(np.minimum((p.A != 0) @ spread[:-1], len(own.kept)).sum())
