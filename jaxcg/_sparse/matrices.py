"""The Hessian and the Jacobian at a point, under a structure that is tested each time."""

import collections
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcg._sparse import operators, structure
from jaxcg._sparse.factor import System
from jaxcg._sparse.requests import (
    Coroutine,
    Kind,
    NotSparse,
    PatternOrigin,
    ProductRequest,
    Shape,
    request_at,
)
from jaxcg._sparse.structure import Structure

# Entries that are 0 at a point, as at rest, show after a move by this share of the unknowns' sizes.
# The others serve if that has hidden some, as by an underflow or by opening a contact.
_NEARBY = (1e-3, 1e-6, 0)
# A matrix that only has to precondition, or to show a minimum, may miss a product by this share.
_CLOSE_ENOUGH = 1e-9


class Matrices(NamedTuple):
    """The derivatives at a point, in CSR form."""

    hessian: Any
    jacobian: Any
    is_long: np.ndarray  # for each row of that
    is_whole: bool  # whether the structure has missed nothing
    least_damping: float  # that their rounding calls for

    def system(self, weights: Any = None, is_border: Any = None, **reused: Any) -> System:
        """`H + JᵀWJ`. By default the weights are 1, and the border is the long rows."""
        weights = np.ones(len(self.is_long)) if weights is None else weights
        is_border = self.is_long if is_border is None else is_border
        matrix, j = self.hessian, self.jacobian
        if not is_border.all():
            data = j.data * np.repeat(np.sqrt(weights) * ~is_border, np.diff(j.indptr))
            inner = scipy.sparse.csr_array((data, j.indices.copy(), j.indptr.copy()), j.shape)
            inner.eliminate_zeros()
            square = inner.T.tocsr() @ inner
            matrix = matrix + square if matrix.nnz else square
        border = j if is_border.all() else j[is_border]
        return System(matrix, border, weights[is_border], **reused)


class Derivatives:
    """Those of one problem, at the points that a run asks for.

    A run that ends well leaves its last factor for the next, which takes it only if it would make
    the very same. So errors, derivatives, warm starts and resumed runs begin with it.
    """

    def __init__(self, shape: Shape, search: PatternOrigin | None = None) -> None:
        self.shape, self.search = shape, search or PatternOrigin(None, 0)
        self.structure: Structure | None = None
        self.local: Matrices | None = None
        self.system: System | None = None
        self.signs: list[np.ndarray] = []  # the point of those, and their products with a vector

    @property
    def least_damping(self) -> float:
        """That of the present matrices."""
        assert self.local is not None
        return self.local.least_damping

    def cost_in_evaluations(self, work: float) -> float:
        """That of a new factor, where an evaluation takes so many additions. It goes by counts."""
        assert self.structure is not None
        return self.structure.cost_in_evaluations(work)

    def leave(self) -> None:
        """Hand the last factor on."""
        if self.system is not None:
            _left.append(self)

    def system_at(self, x: np.ndarray, is_exact: bool = False) -> Coroutine:
        """`H + JᵀJ` at `x`. It takes the place of the last one."""
        local = yield from self.at(request_at(self.shape, x), is_exact)
        assert self.structure is not None
        self.system = local.system(analysis=self.structure.analysis, room=self.system)
        return self.system

    def at(self, at: ProductRequest, is_exact: bool = False) -> Coroutine:
        """The `Matrices` for this request. Entries that are not finite count as 0."""
        shape, tests, own = self.shape, {}, self.structure
        if Kind.HESSIAN in shape.kinds:
            colours = own and own.hessian and own.hessian.quick.reading.colours
            tests[Kind.HESSIAN] = yield from structure.hessian_at(shape, at, colours)
        if Kind.PUSH in shape.kinds:
            v = structure.random_step(at.x)
            columns = own and own.jacobian and own.jacobian.short.colours
            matrix, image = yield from operators.with_image(shape, Kind.PUSH, at, v, columns)
            tests[Kind.PUSH] = matrix, None, v, image
        signs = [at.x, *(test[-1] for test in tests.values())]
        if self.structure is None and not shape.rows:
            yield from self._taken_over(at, signs)
        if self.local is not None and not is_exact and _are_equal(signs, self.signs):
            return self.local

        self.local, self.signs = None, signs
        if self.search.tries:
            if self.structure is None:
                self.structure = yield from _found(shape, self.search)
            self.local = yield from _assembled(self.structure, at, tests, is_exact)
        if self.local is None or not (self.local.is_whole or self.search.tries > len(_NEARBY)):
            for tries in range(1, len(_NEARBY) + 2):
                self.search = PatternOrigin(at.x, tries)
                self.structure = yield from _found(shape, self.search)
                self.local = yield from _assembled(self.structure, at, tests, is_exact)
                if self.local.is_whole:
                    break
        return self.local

    def _taken_over(self, at: ProductRequest, signs: list[np.ndarray]) -> Coroutine:
        try:
            other = _left.pop()
        except IndexError:
            return
        if other.shape != self.shape:
            return
        is_same = _are_equal(signs, other.signs)
        if is_same and _are_equal(self.search, other.search):
            self.structure = other.structure
        elif is_same:
            self.search = self.search if self.search.tries else PatternOrigin(at.x, 1)
            self.structure = yield from _found(self.shape, self.search)
        self.system = other.system
        if is_same and self.structure is other.structure:
            self.local, self.signs = other.local, other.signs


_left: collections.deque[Derivatives] = collections.deque(maxlen=1)


def cost_of_a_factor(shape: Shape, given: tuple[np.ndarray, float]) -> Coroutine:
    """In evaluations, at a point and for an evaluation of so many additions. Infinite if dense."""
    try:
        return (yield from _found(shape, PatternOrigin(given[0], 1))).cost_in_evaluations(
            given[1], False
        )
    except NotSparse:
        return np.inf


def _are_equal(a: Any, b: Any) -> bool:
    return len(a) == len(b) and all(map(np.array_equal, a, b))


def _found(shape: Shape, search: PatternOrigin) -> Coroutine:
    x, rng, share = search.x, np.random.default_rng(0), _NEARBY[(search.tries - 1) % len(_NEARBY)]
    sizes = np.abs(x)
    sizes = np.where(sizes > 0, sizes, min(sizes.mean() or _NEARBY[0], 1))
    near = request_at(
        shape, x + share * sizes * rng.normal(size=len(x)), rng.uniform(1, 2, shape.m)
    )
    for kind in (v for v in shape.kinds if v != Kind.PULL):
        if not np.isfinite((yield kind, near).value).all():
            near = near._replace(x=x)  # it has left the domain
    return (yield from structure.found_at(shape, near))


def _assembled(
    own: Structure, at: ProductRequest, tests: dict[Kind, Any], is_exact: bool
) -> Coroutine:
    shape, is_whole = own.shape, True
    hessian, jacobian = _empty(shape.n, shape.n), _empty(shape.m, shape.n)
    is_long, least = np.zeros(shape.m, bool), shape.least_damping
    slack = 0 if is_exact else _CLOSE_ENOUGH
    if own.hessian:
        matrix, steps, v, image = tests[Kind.HESSIAN]
        share = max(structure.tolerance(shape, steps), slack)
        if is_quick := own.hessian.substitutes and not is_exact and steps is None:
            hessian = yield from own.hessian.quick.assembled(matrix)
            # Substitution can lose small entries among large ones, which only this scaling shows.
            roots = np.sqrt(np.abs(hessian.diagonal()))
            scaled = structure.random_step(0 * v) / np.where(roots > 0, roots, roots.max() or 1)
            is_quick = structure.agrees(hessian, scaled, (yield from matrix.image(scaled)), share)
        if not is_quick:
            hessian = yield from own.hessian.exact.assembled(matrix)
            is_whole = structure.agrees(hessian, v, image, share)
        if steps is not None:
            inverse = scipy.sparse.diags_array(np.where(steps == 0, 0, 1 / steps))
            hessian, least = inverse @ hessian @ inverse, shape.eps**0.5
    if own.jacobian:
        matrix, _, v, image = tests[Kind.PUSH]
        jacobian, is_long = (
            (yield from own.jacobian.assembled(shape, at, matrix)),
            own.jacobian.is_long,
        )
        share = max(structure.tolerance(shape), slack)
        is_whole &= structure.agrees(jacobian, v, image, share)
    return Matrices(hessian, jacobian, is_long, is_whole, least)


@functools.lru_cache(8)
def _empty(m: int, n: int) -> Any:
    return scipy.sparse.csr_array((m, n))
