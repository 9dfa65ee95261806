"""The implicit derivative of a solution."""

from fwjax._derivatives import conic, factored, projected  # noqa: F401 (they register their tangents)
from fwjax._derivatives.rule import Run, differentiable

__all__ = ["Run", "differentiable"]
