"""The alternating direction method of multipliers, for problems with many constraints."""

from fwjax._methods.admm.method import ADMM

__all__ = ["ADMM"]
