"""When a program that is slow to compile and quick to run has become worth it.

Each plain call that does without it is charged the work that it loses, as the cost model has it. No clock
is read, so a script takes the same route, and gives the same bits, each time that it runs.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable

from fwjax import _costs as costs
from fwjax._linalg.programs import KEPT

_MOST_ACCOUNTS = 256
_MOST_REPAID = KEPT // 2  # or the cache would drop their programs, and each call would compile again


class Ledger:
    """The work that each program would have saved. One that has fallen out of use starts again from 0."""

    def __init__(self) -> None:
        self._lost: OrderedDict[Hashable, float] = OrderedDict()
        self._repaid: OrderedDict[Hashable, None] = OrderedDict()
        self._lock = threading.Lock()

    def is_repaid(self, program: Hashable) -> bool:
        """Whether the calls so far have lost as much as compiling it takes."""
        with self._lock:
            if self._lost.get(program, 0) >= costs.COMPILATION:
                del self._lost[program]
            elif program not in self._repaid:
                return False
            _note(self._repaid, program, None, _MOST_REPAID)
            return True

    def charge(self, program: Hashable, loss: float) -> None:
        with self._lock:
            _note(self._lost, program, self._lost.get(program, 0) + max(loss, 0), _MOST_ACCOUNTS)


def _note(recent: OrderedDict, key: Hashable, value: object, most: int) -> None:
    recent[key] = value
    recent.move_to_end(key)
    if len(recent) > most:
        recent.popitem(last=False)


ledger = Ledger()
