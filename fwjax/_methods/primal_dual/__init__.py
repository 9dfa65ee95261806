"""The default method: a primal-dual predictor-corrector on the self-dual embedding."""

from fwjax._methods.primal_dual.method import Mehrotra, PrimalDual

__all__ = ["Mehrotra", "PrimalDual"]
