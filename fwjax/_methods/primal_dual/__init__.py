"""The default method: Mehrotra's predictor-corrector, which falls back on the self-dual embedding.

`mehrotra.py` is the step, and `phases.py` says what each step aims at and when a run stops.
"""

from fwjax._methods.primal_dual.method import Mehrotra, PrimalDual

__all__ = ["Mehrotra", "PrimalDual"]
