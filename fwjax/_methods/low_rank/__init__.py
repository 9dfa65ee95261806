"""Burer and Monteiro's method, on X = V V'."""

from fwjax._methods.low_rank.algorithm import LowRank

__all__ = ["LowRank"]
