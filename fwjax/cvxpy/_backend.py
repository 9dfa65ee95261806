"""fwjax as the solver of cvxpylayers' own layers."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpylayers.interfaces.base import SolverInterface

from fwjax import _linalg as linalg
from fwjax._data.precision import Precision, converted
from fwjax._methods.base import Method
from fwjax._solve import solve_as_given
from fwjax.cvxpy import _options
from fwjax.cvxpy._checks import known
from fwjax.cvxpy._cvxpy_layer import report, with_derivative_of
from fwjax.cvxpy._program import Source
from fwjax.cvxpy._solution_map import recovered
from fwjax.cvxpy._translation import Translation, takes_every_cone


class Backend(SolverInterface):
    """For `cvxpylayers.torch.CvxpyLayer(..., solver=Backend())`, and its JAX layer. Each layer needs its own.

    A batch is solved at once, in float64. A problem without a solution raises a `cvxpy.SolverError`, unless
    the option `raise_on_error` is false: then its values are NaN, with a zero derivative.

    Args:
        method, form: as for `Solver`.
        solver_args: default options, as for `CvxpyLayer`. Give them here or to the layer's call: cvxpylayers
            does not pass on those of its constructor.
    """

    canon_solver = "FWJAX"

    def __init__(
        self, method: Method | None = None, *, form: str | None = None, solver_args: Any = None
    ) -> None:
        self._method, self._form, self._solver_args = method, form, dict(solver_args or {})
        self.supports_quad_obj = takes_every_cone(method)
        self._source: Source | None = None

    def setup(self, ctx: Any) -> None:
        if self._source is not None:
            raise ValueError("This Backend serves a layer already: give each layer its own Backend().")
        self._source, self._entries, self._weights = _source(ctx)
        self._translation = Translation(self._source, self._method, self._form)
        self._programs = functools.cache(self._compiled)
        ctx.solver_ctx = self  # where the JAX layer of cvxpylayers 1.3 looks for any solver

    def _member(
        self, precision: Precision, options: dict[str, Any], data: jax.Array
    ) -> tuple[Any, jax.Array]:
        """From all the entries of one problem, its variables and multipliers; and its status."""
        translation = self._translation
        theta = jnp.append(1, data[self._entries] * self._weights.astype(data.dtype))
        theta = linalg.frozen_unless(translation.is_valid(theta), theta)
        theta = translation.parameters(theta, precision.given.itemsize)
        outline = jax.tree.map(
            lambda a: converted(np.asarray(a), precision.work), translation.outline(precision.noise)
        )
        solution = solve_as_given(
            translation.problem(theta, precision.noise), self._method, outline=outline, **options
        )
        found = recovered(translation, solution, theta)
        return jnp.where(found.has_point, found.point, np.nan), found.status

    def _compiled(self, real: np.dtype, options: tuple[Any, ...], mu: float | None) -> tuple[Any, Any]:
        """Programs that solve a batch: without and with the means to differentiate it."""
        given = dict(options)
        precision = Precision.of(real, given.pop("dtype", None), None)

        @linalg.standard_promotion
        def solve(data: jax.Array, **more: Any) -> tuple[jax.Array, jax.Array]:
            member = functools.partial(self._member, precision, given | more)
            return precision.run(lambda: precision.to_data(jax.vmap(member)(precision.to_work(data))), data)

        def differentiable(data: jax.Array) -> tuple[jax.Array, jax.Array]:
            point, status = solve(data)
            return point if mu is None else with_derivative_of(point, solve(data, smoothing=mu)[0]), status

        return jax.jit(solve), jax.jit(lambda data: jax.vjp(differentiable, data, has_aux=True))

    def solve_jax_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[Any, Any, Any]:
        given = _options.merged(self._solver_args, solver_args)
        options = _options.adopt(self._solver_args) | _options.adopt(solver_args)
        options = _options.without_time_limit(options)
        parts = [q, A] if P is None else [q, A, P]
        data = jnp.concatenate(parts, axis=1)
        plain, differentiable = self._programs(
            data.dtype, tuple(options.items()), _options.smoothing_of_derivatives(given)
        )
        point, *pull_back, status = (differentiable if needs_grad else plain)(data)
        if (concrete := known(status)) is not None:
            report(concrete, given.get("raise_on_error", True))
        width = q.shape[1] - 1
        return (
            point[:, :width],
            point[:, width:],
            _Saved(next(iter(pull_back), None), [part.shape[1] for part in parts]),
        )

    def derivative_jax_batch(self, dprimal: Any, ddual: Any, saved_state: _Saved) -> tuple[Any, Any, Any]:
        (gradient,) = _pulled_back(saved_state.pull_back, jnp.concatenate([dprimal, ddual], axis=1))
        dq, dA, *dP = jnp.split(gradient, np.cumsum(saved_state.sizes)[:-1], axis=1)
        return dP[0] if dP else None, dq, dA

    # By default cvxpylayers would solve a batch of PyTorch's one by one, and cut it to JAX's precision.

    def solve_torch_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[Any, Any, Any]:
        with jax.enable_x64(True):
            *point, saved = self.solve_jax_batch(*map(_from_torch, (P, q, A)), dims, solver_args, needs_grad)  # type: ignore[call-arg]
        primal, dual = (q.new_tensor(np.array(part)) for part in point)
        return primal, dual, saved

    def derivative_torch_batch(self, dprimal: Any, ddual: Any, saved_state: _Saved) -> tuple[Any, ...]:
        with jax.enable_x64(True):
            parts = self.derivative_jax_batch(_from_torch(dprimal), _from_torch(ddual), saved_state)
        return tuple(None if part is None else dprimal.new_tensor(np.array(part)) for part in parts)

    def jax_to_data(self, P: Any, q: Any, A: Any) -> _JaxData:
        return _JaxData(self, [None if M is None else jnp.atleast_2d(M.T) for M in (P, q, A)], q.ndim > 1)


class _Saved(NamedTuple):
    pull_back: Any
    sizes: list[int]


class _JaxData(NamedTuple):
    """What cvxpylayers' JAX layer calls. It has the batch's axis last, or none."""

    backend: Backend
    data: list[Any]
    is_batched: bool

    def jax_solve(self, solver_args: Any, needs_grad: bool = True) -> tuple[Any, Any, Any]:
        P, q, A = self.data
        return self.backend.solve_jax_batch(P, q, A, None, solver_args, needs_grad)

    def jax_solve_only(self, solver_args: Any) -> tuple[Any, ...]:
        return self.jax_solve(solver_args, False)[:2]

    def jax_derivative(self, dprimal: Any, ddual: Any, saved: _Saved) -> tuple[Any, ...]:
        parts = self.backend.derivative_jax_batch(dprimal, ddual, saved)
        return jax.tree.map(lambda part: part.T if self.is_batched else part[0], parts)


_pulled_back = jax.jit(lambda pull_back, cotangent: pull_back(cotangent))


def _from_torch(tensor: Any) -> Any:
    return None if tensor is None else tensor.detach().cpu().numpy()


def _source(ctx: Any) -> tuple[Source, np.ndarray, np.ndarray]:
    """The program, whose parameters are some of the entries that a layer passes, each times a weight.

    Presolve needs to know what is constant, and what is repeated. So an entry that is a multiple of one of
    the user's parameters is read from the first such entry.
    """
    width, height = ctx.q.shape[0] - 1, ctx.reduced_A.problem_data_index[2][0]
    reduced = [own for own in (ctx.reduced_A, ctx.reduced_P) if own.reduced_mat is not None]
    tensor = scipy.sparse.vstack([ctx.q, *(own.reduced_mat for own in reduced)], format="csr")
    tensor.eliminate_zeros()
    terms, one = np.diff(tensor.indptr), tensor.shape[1] - 1
    entry = np.flatnonzero(terms)
    is_single, first = terms[entry] == 1, tensor.indptr[entry]
    key, value = (
        np.where(is_single, tensor.indices[first], one + 1 + entry),
        np.where(is_single, tensor.data[first], 1),
    )
    varies = key != one
    _, chosen, number = np.unique(key[varies], return_index=True, return_inverse=True)
    column = np.full(len(entry), len(chosen))
    column[varies] = number
    rows = scipy.sparse.csr_array((value, (entry, column)), (len(terms), len(chosen) + 1))

    tensors, start = [rows[: width + 1]], width + 1
    for own in reduced:
        indices, ends, shape = own.problem_data_index
        place = np.repeat(np.arange(len(ends) - 1), np.diff(ends)) * shape[0] + indices
        part = rows[start : (start := start + len(place))].tocoo()
        tensors.append(
            scipy.sparse.csc_array(
                (part.data, (place[part.row], part.col)), (shape[0] * shape[1], part.shape[1])
            )
        )
    q, A, P = [*tensors, None][:3]
    source = Source.of_tensors(q, A, P, ctx.cone_dims, (height, width), np.zeros((2, 0), int))
    return source, entry[varies][chosen], 1 / value[varies][chosen]
