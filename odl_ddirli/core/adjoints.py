"""True adjoints for ODL's matrices, whose own ignore the weights of their spaces."""

from collections.abc import Callable
from typing import Any

import odl

from odl_ddirli.core.layout import Layout


class _WeightedAdjoint(odl.Operator):
    """``W_X⁻¹ Aᴴ W_Y`` for a matrix A from X to Y."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.range, matrix.domain, linear=True)
        self._transpose = matrix.adjoint
        self._source, self._target = Layout(matrix.range), Layout(matrix.domain)

    def _call(self, x: Any) -> Any:
        source, target = self._source, self._target
        weighted = source.row(x, "x", finite=False) * source.diagonal_weights(
            "op.range"
        )
        back = target.row(self._transpose(source.element(weighted)), "x", finite=False)
        return target.element(back / target.diagonal_weights("op.domain"))


class _WeightedMatrix(odl.Operator):
    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.domain, matrix.range, linear=True)
        self._matrix = matrix

    def _call(self, x: Any) -> Any:
        return self._matrix(x)

    @property
    def adjoint(self) -> odl.Operator:
        return _WeightedAdjoint(self._matrix)


def _needs_weights(op: Any) -> bool:
    # A subclass may have an adjoint of its own.
    if type(op).adjoint is not odl.MatrixOperator.adjoint:
        return False
    source, target = Layout(op.domain).weights, Layout(op.range).weights
    return (
        not (isinstance(source, float) and isinstance(target, float))
        or source != target
    )


# The constructor's arguments for each of ODL's ways to combine operators.
_ARGUMENTS: dict[type, Callable[[Any], tuple[Any, ...]]] = {
    odl.OperatorComp: lambda op: (op.left, op.right),
    odl.OperatorSum: lambda op: (op.left, op.right),
    odl.OperatorPointwiseProduct: lambda op: (op.left, op.right),
    odl.OperatorLeftScalarMult: lambda op: (op.operator, op.scalar),
    odl.OperatorRightScalarMult: lambda op: (op.operator, op.scalar),
    odl.OperatorLeftVectorMult: lambda op: (op.operator, op.vector),
    odl.OperatorRightVectorMult: lambda op: (op.operator, op.vector),
    odl.OperatorVectorSum: lambda op: (op.operator, op.vector),
    odl.BroadcastOperator: lambda op: op.operators,
    odl.ReductionOperator: lambda op: op.operators,
    odl.DiagonalOperator: lambda op: op.operators,
}


def with_true_adjoints(op: Any) -> Any:
    """Return ``op`` with its matrices repaired; ``op`` itself if none needs it."""
    if isinstance(op, odl.MatrixOperator):
        return _WeightedMatrix(op) if _needs_weights(op) else op
    if type(op) not in _ARGUMENTS:
        return op
    old = _ARGUMENTS[type(op)](op)
    new = [with_true_adjoints(argument) for argument in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return op
    return type(op)(*new)
