"""Counting the calls of an operator, of its derivative and of their adjoints."""

from typing import Any

import odl


class Counted(odl.Operator):
    """An operator that appends `share` to `calls` whenever it is applied.

    Making a derivative is free, as it would be if the value at its point were kept.
    """

    def __init__(self, op: Any, calls: list[float], share: float = 1) -> None:
        super().__init__(op.domain, op.range, linear=op.is_linear)
        self._op, self._calls, self._share = op, calls, share

    def _call(self, x: Any) -> Any:
        self._calls.append(self._share)
        return self._op(x)

    def derivative(self, point: Any) -> "Counted":
        return Counted(self._op.derivative(point), self._calls, self._share)

    @property
    def adjoint(self) -> "Counted":
        return Counted(self._op.adjoint, self._calls, self._share)
