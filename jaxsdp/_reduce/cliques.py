"""The cliques of a chordal graph that contains a given one, merged where that saves time."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse

from jaxsdp._linalg.elimination import TERM_TIME, filled
from jaxsdp._reduce.work import block_time, padded_orders

_ROW_TIME = 400.0
_ORDERS = (4, 6, 8, 12, 16, 24, 32)  # up to which cliques are merged for free; each is tried


@dataclasses.dataclass
class TreeClique:
    own: list[int]  # its indices that no ancestor has
    shared: list[int]  # with its parent
    parent: int  # an earlier clique, or -1

    @property
    def order(self) -> int:
        return len(self.own) + len(self.shared)


def _minimum_degree_order(graph: Any) -> np.ndarray:
    """SuperLU's. Nested dissection would give a band cliques of three times its width."""
    from scipy.sparse.linalg import spilu  # only sparse blocks pay for the import

    dominant = scipy.sparse.csc_array(scipy.sparse.diags_array(graph.sum(1) + 1.0) - graph)
    options = {"SymmetricMode": True}
    return np.argsort(
        spilu(
            dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
        ).perm_c
    )


def _maximal(graph: Any) -> list[TreeClique] | None:
    order = _minimum_degree_order(graph)
    if (found := filled(graph, order)) is None:
        return None
    cliques: list[TreeClique] = []
    home, latest = np.zeros(len(order), int), dict[bytes, int]()
    for index in reversed(range(len(order))):
        later = found[0][index]
        parent = int(home[later[0]]) if len(later) else -1
        if parent >= 0 and cliques[parent].order == len(later):
            home[index] = parent
        else:
            # Those with one separator form a chain. Their rows would all meet in a common parent.
            home[index], key = len(cliques), later.tobytes()
            cliques.append(TreeClique([], order[later].tolist(), latest.get(key, parent)))
            latest[key] = len(cliques) - 1 if len(later) else -1
        cliques[home[index]].own.append(int(order[index]))
    return cliques


@functools.cache
def _overlap_time(shared: int) -> float:
    """Of the rows that tie two cliques, in the sparse factor of the Newton system."""
    rows = shared * (shared + 1) / 2
    return TERM_TIME * (rows**3 + 10 * rows**2) + _ROW_TIME * rows


@functools.cache
def _time(order: int, least: int) -> float:
    return float(block_time(max(order, least)))


def _merged(given: list[TreeClique], least: int) -> list[TreeClique]:
    """From the leaves up, on the assumption that each will be padded to the `least` order."""
    cliques = [TreeClique(list(x.own), x.shared, x.parent) for x in given]
    children: list[list[int]] = [[] for _ in cliques]
    target = list(range(len(cliques)))
    for k in reversed(range(len(cliques))):
        host = cliques[k]
        for child in sorted(children[k], key=lambda j: -len(cliques[j].shared)):
            own = cliques[child]
            apart = _time(own.order, least) + _time(host.order, least)
            if _time(host.order + len(own.own), least) < apart + _overlap_time(len(own.shared)):
                host.own += own.own
                target[child] = k
        if host.parent >= 0:
            children[host.parent].append(k)
    found: list[TreeClique] = []
    number = {-1: -1}
    for k, clique in enumerate(cliques):
        number[k] = len(found) if target[k] == k else number[target[k]]
        found += [TreeClique(clique.own, clique.shared, number[clique.parent])] * (target[k] == k)
    return found


def _total_time(cliques: list[TreeClique]) -> float:
    overlaps = sum(_overlap_time(len(x.shared)) for x in cliques)
    return padded_orders(np.array([x.order for x in cliques]))[1] + overlaps


def clique_tree(graph: Any) -> list[TreeClique] | None:
    """For a symmetric pattern without a diagonal. None unless they are faster than the whole."""
    if (maximal := _maximal(graph)) is None:
        return None
    best = min((_merged(maximal, least) for least in _ORDERS), key=_total_time)
    return best if len(best) > 1 and _total_time(best) < block_time(graph.shape[0]) else None
