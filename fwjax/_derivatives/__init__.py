"""The implicit derivative of a solution."""

from fwjax._derivatives import conic  # noqa: F401 (it registers its tangent)
from fwjax._derivatives.rule import Run, differentiable

__all__ = ["Run", "differentiable"]
