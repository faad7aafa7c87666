"""Order the unknowns of a sparse matrix, so that its factor has few entries and a low tree."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

_DENSE_SHARE = 0.3


def _by_least_degrees(graph: Any) -> np.ndarray:
    """In rounds, each of which takes unknowns that have few neighbours and do not meet."""
    graph, rng = scipy.sparse.csr_array(graph, dtype=bool), np.random.default_rng(0)
    left, rounds = np.arange(graph.shape[0]), []
    while graph.nnz < _DENSE_SHARE * len(left) ** 2:
        degree, (row, column) = np.diff(graph.indptr), graph.nonzero()
        rank, is_taken = degree + rng.random(len(left)), degree <= 2 * np.quantile(degree, 0.1)
        is_taken[row[rank[column] < rank[row]]] = False
        rounds.append(left[is_taken])
        left, rest = left[~is_taken], graph[~is_taken]
        joined = rest[:, ~is_taken] + rest[:, is_taken] @ rest[:, is_taken].T
        graph = (scipy.sparse.triu(joined, 1) + scipy.sparse.tril(joined, -1)).tocsr()
    return np.concatenate([*rounds, left])


def fill_reducing_order(graph: Any) -> np.ndarray:
    """For a symmetric pattern without a diagonal. By METIS's nested dissection, if it is there."""
    if not graph.nnz:
        return np.arange(graph.shape[0])
    try:
        import pymetis  # only sparse problems pay for the import
    except ImportError:
        return _by_least_degrees(graph)
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.array(pymetis.nested_dissection(adjacency)[0])
