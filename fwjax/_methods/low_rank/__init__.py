"""Burer and Monteiro's method, on X = V V'."""

from fwjax._methods.low_rank.method import LowRank

__all__ = ["LowRank"]
