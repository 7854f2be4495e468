"""The history of ‖A u − y‖, for a run whose steps do not use A."""

import numpy as np

from odl_ddirli.solvers.learned import LearnedDamping
from odl_ddirli.solvers.loop.state import Memory, State

# Iterates that wait for A. Reading A at every step would empty the processor's cache.
_BATCH, _BATCH_ENTRIES = 32, 2**22


class LearnedMisfits:
    def __init__(self, term: LearnedDamping) -> None:
        self._term = term
        self.memory: Memory = {}

    def note(self, state: State) -> None:
        """Take the image that a step starts from."""
        memory = self.memory
        if not memory:
            length = int(np.clip(_BATCH_ENTRIES // state.x.size, 1, _BATCH))
            waiting = np.zeros((length, state.x.size), state.x.dtype)
            memory.update(waiting=waiting, count=0, known=np.empty(0))
        if memory["count"] == len(memory["waiting"]):
            memory.update(known=self.series(state), count=0)
        memory["waiting"][memory["count"]] = state.x[0]
        memory["count"] += 1

    def series(self, state: State) -> np.ndarray:
        memory = self.memory
        latest = self._term.misfits(state, memory["waiting"][: memory["count"]])
        return np.concatenate([memory["known"], latest])
