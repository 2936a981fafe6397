"""Sparse matrices, and a device that multiplies by one."""

import functools

import numpy as np
import scipy.sparse

from jaxcg._sparse.requests import Images, Kind

R = np.random.default_rng


def answered(asking, matrix):
    """What a job returns, and how many products it has asked for."""
    answer, count = None, 0
    try:
        while True:
            kind, at = asking.send(answer)
            if kind == Kind.PULL:
                answer, count = at.covector @ matrix, count + 1
            else:
                vectors = np.where(
                    at.groups[:, None] == np.arange(at.count), at.weights[:, None], 0
                )
                vectors = np.c_[vectors, at.extra] if at.extra.any() else vectors
                answer = Images((matrix @ vectors).T, matrix @ at.x, at.x)
                count += vectors.shape[1]
    except StopIteration as end:
        return end.value, count


def scattered(n, links, shared=0):
    """Symmetric, with random links and with some unknowns that meet all others."""
    rows = np.r_[R(0).integers(0, n, links), np.repeat(np.arange(shared), n)]
    columns = np.r_[R(1).integers(0, n, links), np.tile(np.arange(n), shared)]
    half = scipy.sparse.csr_array((R(2).normal(size=len(rows)), (rows, columns)), (n, n))
    return half + half.T + scipy.sparse.eye_array(n)


def grid(shape):
    """Positive definite. Each node meets all within one step along every axis."""
    chains = (
        scipy.sparse.diags_array([1, 3, 1.0], offsets=[-1, 0, 1], shape=(k, k)) for k in shape
    )
    return functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "coo"), chains).tocsr()
