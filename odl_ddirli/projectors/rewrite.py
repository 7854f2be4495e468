"""Replacing the operators inside ODL's compositions, sums and block operators."""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import odl

from odl_ddirli.projectors.operators import is_back_projection

_Part = TypeVar("_Part")

# Each type with the attributes that are, in order, its constructor's arguments.
_ARGUMENTS = {
    odl.OperatorComp: ("left", "right"),
    odl.OperatorSum: ("left", "right"),
    odl.OperatorPointwiseProduct: ("left", "right"),
    odl.OperatorLeftScalarMult: ("operator", "scalar"),
    odl.OperatorRightScalarMult: ("operator", "scalar"),
    odl.OperatorLeftVectorMult: ("operator", "vector"),
    odl.OperatorRightVectorMult: ("operator", "vector"),
    odl.OperatorVectorSum: ("operator", "vector"),
    odl.FunctionalLeftVectorMult: ("functional", "vector"),
}
_SEQUENCES = (odl.BroadcastOperator, odl.ReductionOperator, odl.DiagonalOperator)


class Rewriter:
    """Rebuilds an expression with ``replace(op)`` for each innermost operator.

    An operator that occurs twice, also as a back projection, is replaced once, and
    an expression in which nothing changes stays the same object.
    """

    def __init__(self, replace: Callable[[odl.Operator], odl.Operator]) -> None:
        self._replace = replace
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, op: _Part) -> _Part:
        if id(op) not in self._seen:
            # Holding ``op`` keeps its id its own, and the first entry ends cycles.
            self._seen[id(op)] = op, op
            self._seen[id(op)] = op, self._rewrite(op)
        return self._seen[id(op)][1]

    def rebuild(
        self, whole: _Part, parts: Iterable, build: Callable[[list], _Part]
    ) -> _Part:
        """Return ``build`` of the rewritten parts, or ``whole`` if none changed."""
        parts = list(parts)
        new = [self(part) for part in parts]
        return whole if all(map(operator.is_, parts, new)) else build(new)

    def _rewrite(self, op: Any) -> Any:
        kind = type(op)
        if kind in (list, tuple):
            return self.rebuild(op, op, kind)
        if not isinstance(op, odl.Operator):
            return op
        if kind in _ARGUMENTS:
            parts = [getattr(op, name) for name in _ARGUMENTS[kind]]
            return self.rebuild(op, parts, lambda new: kind(*new))
        if kind in _SEQUENCES:
            return self.rebuild(op, op.operators, lambda new: kind(*new))
        if kind is odl.ProductSpaceOperator:
            return self.rebuild(op, op.ops.data, lambda new: _with_blocks(op, new))
        if is_back_projection(op):
            return self.rebuild(op, [op.adjoint], lambda new: new[0].adjoint)
        return self._replace(op)


def _with_blocks(op: Any, blocks: list) -> Any:
    old = op.ops
    matrix = type(old)(blocks, (old.row, old.col), old.shape)
    return odl.ProductSpaceOperator(matrix, domain=op.domain, range=op.range)
