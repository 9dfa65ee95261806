import jax
import jax.numpy as jnp
import numpy as np
import pytest
from layer_family import family, reference, relative_error

import fwjax
from fwjax._linalg import pool

pytestmark = pytest.mark.usefixtures("on_cpu")  # an accelerator steps the whole batch


def countdown(start, shared, on_step=None, width=3):
    def advance(data, state):
        if on_step:
            jax.debug.callback(on_step, state["left"])
        runs = state["left"] > 0
        return {
            "left": state["left"] - runs.astype(jnp.int32),
            "sum": state["sum"] + jnp.where(runs, data[0] * data[1], 0),
        }

    state = {"left": start, "sum": jnp.zeros(3, complex)}
    return pool.pooled_loop(
        lambda _, state: state["left"] > 0, advance, (start.astype(complex), shared), state, width
    )["sum"]


@pytest.mark.parametrize("shape", [(), (5,), (13,), (40,), (2, 20), (20, 2)])
def test_each_member_ends_as_it_would_alone(shape):
    starts, shared = np.random.default_rng(0).integers(0, 9, shape, np.int32), np.array([1, 2j, 3])
    function = countdown
    for _ in shape:
        function = jax.vmap(function, (0, None))
    np.testing.assert_array_equal(function(jnp.asarray(starts), shared), starts[..., None] ** 2 * shared)


def test_no_member_waits_for_the_slowest():
    starts, steps = np.array([30] + [2] * 39, np.int32), []
    jax.vmap(lambda start: countdown(start, np.ones(3, complex), steps.append))(starts).block_until_ready()
    jax.effects_barrier()
    assert starts.sum() <= len(steps) <= starts.sum() + 6  # all together they would take 40 * 30


def test_a_wide_pool_lets_a_few_members_idle_and_loses_none():
    starts, steps = np.random.default_rng(0).integers(1, 30, 200, np.int32), []
    sums = jax.vmap(lambda start: countdown(start, np.ones(3, complex), steps.append, 16))(starts)
    np.testing.assert_array_equal(sums[:, 0], starts**2)
    jax.effects_barrier()
    assert starts.sum() <= len(steps) <= starts.sum() * 8 / 7 + 16 * 30


def test_a_batch_of_solves_with_failures_and_a_history():
    data = family(5, 700)  # more than four pools
    data.costs[[0, 9], 0, 0] = np.nan

    def loss(C):
        solution = fwjax.solve(fwjax.Problem(C, data.A, data.b), max_steps=29, history=True)
        return jnp.vdot(data.G, solution.X), solution

    gradients, solutions = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(data.costs)
    gradients, solutions = jax.device_get((gradients, solutions))
    for k in range(0, 700, 9):
        C, gradient = data.costs[k], gradients[k]
        if k in (0, 9):
            assert solutions.status[k] == fwjax.Status.INVALID_DATA and not gradient.any()
            continue
        assert relative_error(gradient, reference(C, *data[1:])[1][0]) < 1e-6
        steps = int(solutions.steps[k])
        assert (solutions.history.kind[k] != fwjax.StepKind.NONE).sum() == steps
        assert solutions.history.objective[k, steps - 1] == pytest.approx(float(solutions.objective[k]))


def test_a_batch_whose_states_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setenv("FWJAX_MEMORY_GB", "1")
    starts = jax.ShapeDtypeStruct((10**7,), np.int32)
    with pytest.raises(MemoryError, match="in a batch of 10,000,000"):
        jax.jit(jax.vmap(lambda start: countdown(start, np.ones(3, complex)))).lower(starts)
