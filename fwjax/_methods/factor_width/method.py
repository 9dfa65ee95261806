"""Algorithm 1."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts, positive_integer
from fwjax._data.layout import Stacks
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings, flag, positive_number
from fwjax._data.solution import Solution
from fwjax._data.status import Status, StepKind
from fwjax._methods import base, driver
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.driver import RUNNING, Outcome
from fwjax._methods.factor_width import decrease, stacks
from fwjax._methods.factor_width.blocks import on_blocks
from fwjax._methods.factor_width.certificate import certify
from fwjax._methods.factor_width.control import when
from fwjax._methods.factor_width.corrector import corrector_step, long_corrector_step
from fwjax._methods.factor_width.newton import Newton
from fwjax._methods.factor_width.predictor import long_predictor_step, predictor_step
from fwjax._methods.factor_width.progress import State, Step
from fwjax._methods.factor_width.start import require_strictly_feasible
from fwjax._methods.factor_width.survey import survey
from fwjax._methods.primal_dual import Mehrotra
from fwjax._methods.result import starting_point
from fwjax._systems.factorise import require_memory

_STRUCTURE = ("k", "group", "long_steps", "decrease_steps", "mesh")


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class FactorWidth(base.Method):
    """The predictor-corrector method of Kirschner and de Klerk, which steps inside the factor-width cone.

    It needs a strictly feasible point, and finds one itself. From then on every iterate is feasible and the
    objective never rises, so a run that is cut short still returns a usable X.

    Args:
        k: the width, at least 2. A block of order k or less keeps its whole cone.
        group: make the cone's blocks k-subsets of groups of this many consecutive indices.
        sigma: the share of the way to the boundary that a predictor or decrease step goes, in (0, 1).
        long_steps: keep the directions, but search along them in the whole psd cone, and accept a looser
            centring. It is faster and lists no blocks, so any k is affordable.
        decrease_steps: replace each predictor step by this many solves over the rescaled cone.
        mesh: a `jax.sharding.Mesh` whose devices share the cone's blocks.
    """

    k: int = 2
    _: KW_ONLY
    group: int = 1
    sigma: Any = 0.9
    long_steps: bool = False
    decrease_steps: int = 0
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        for name, least in (("k", 2), ("group", 1), ("decrease_steps", 0)):
            object.__setattr__(self, name, positive_integer(name, getattr(self, name), least))
        object.__setattr__(self, "long_steps", flag("long_steps", self.long_steps))
        sigma = positive_number("sigma", self.sigma, float, below=1)
        object.__setattr__(self, "sigma", sigma if isinstance(sigma, jax.core.Tracer) else float(sigma))
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not {self.mesh!r}.")
        if self.mesh is not None and self.long_steps:
            raise ValueError("long_steps=True lists no blocks, so there are none for a mesh to share.")

    def init(
        self, problem: Problem, *, tol: Any = None, max_steps: Any = None, start: Any = None
    ) -> base.State:
        """The state at the strictly feasible start, which is step 1. The options are those of `solve`."""
        return self.step(problem, super().init(problem, tol=tol, max_steps=max_steps, start=start))

    def _algorithm(self) -> Algorithm:
        return PredictorCorrector(self)

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        return (self.sigma,), tuple(getattr(self, name) for name in _STRUCTURE)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], leaves: tuple[Any]) -> FactorWidth:
        method = object.__new__(cls)  # JAX passes placeholders for leaves, which must escape the checks
        vars(method).update(zip(_STRUCTURE, structure, strict=True), sigma=leaves[0])
        return method


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PredictorCorrector(Algorithm):
    options: FactorWidth

    max_steps: ClassVar[int] = 20_000

    def init(self, program: Program, settings: Settings, start: Point | None) -> State:
        is_valid = (self.options.sigma > 0) & (self.options.sigma < 1)  # a traced sigma has escaped the check
        return State.first(program, settings, start, is_valid)

    def step(self, program: Program, settings: Settings, state: State) -> State:
        """The first step takes as many passes as finding the start does; each later one takes one."""
        return linalg.while_loop(
            lambda new: (new.steps == state.steps) & (new.status == RUNNING),
            functools.partial(self._pass, program, settings),
            state,
        )

    def _pass(self, program: Program, settings: Settings, state: State) -> State:
        """One pass of Algorithm 1, in which a step N stands for psi(Y) - I.

        The search for a start shares it, since compiling a second copy would take longer than most solves.
        """
        cones, is_starting = self._cones(program.C), state.steps == 0
        state = state.with_proposal(program, settings)
        newton, direction, decrement, descends, stretch = survey(
            program, state, cones, self.options.long_steps, self._must_descend(state, cones)
        )
        iterate, is_certified = when(
            descends | is_starting,
            lambda _: certify(program, state.iterate, newton, is_starting),
            (state.iterate, jnp.asarray(False)),
        )
        R, corrects, all_of_it = iterate.R, ~descends & ~is_starting, jnp.ones_like(decrement)
        N, share = when(is_starting, lambda _: state.search.step(newton), (direction, all_of_it))
        N = when(descends, lambda _: self._descend(program, R, newton, cones), N)
        N = when(corrects, lambda N: self._centre(program, R, newton, N, cones), N)
        iterate = iterate.moved(program, stacks.add(N, newton.drift, share))

        descent = StepKind.DECREASE if self.options.decrease_steps else StepKind.PREDICTOR
        kind = jnp.where(is_starting, StepKind.START, jnp.where(descends, descent, StepKind.CORRECTOR))
        step = Step(kind.astype(jnp.int32), decrement, stretch, newton, share, is_certified)
        return state.after(program, settings, iterate, step)

    def _descend(self, program: Program, R: Stacks, whole: Newton, cones: tuple[Counts, ...]) -> Stacks:
        D, sigma = stacks.scale(-1, whole.ascent), jnp.asarray(self.options.sigma, whole.distance.dtype)
        if self.options.decrease_steps:
            return decrease.decrease_step(program, R, whole, sigma, cones)
        if self.options.long_steps:
            return long_predictor_step(D, sigma)
        return on_blocks(functools.partial(predictor_step, D, sigma), cones, self.options.mesh)

    def _centre(
        self, program: Program, R: Stacks, newton: Newton, direction: Stacks, cones: tuple[Counts, ...]
    ) -> Stacks:
        if self.options.long_steps:
            return long_corrector_step(direction, cones)
        return on_blocks(functools.partial(corrector_step, program, R, newton), cones, self.options.mesh)

    def _must_descend(self, state: State, cones: tuple[Counts, ...]) -> jax.Array:
        """Whether decrease steps are under way, or rounding keeps the correctors from getting any nearer."""
        is_stuck = state.idle > 10 + 2 / min(cone.rho for cone in cones)
        if self.options.decrease_steps <= 1:
            return is_stuck
        return is_stuck | (state.record.kind == StepKind.DECREASE) & (
            state.streak % self.options.decrease_steps > 0
        )

    def _cones(self, C: Stacks) -> tuple[Counts, ...]:
        cones = (Counts(stack.shape[-1], self.options.k, self.options.group) for stack in C)
        return tuple(Counts(cone.n, cone.n) if cone.is_whole else cone for cone in cones)

    def prepare(self, problem: Problem, start: Any) -> Point | None:
        require_memory(problem)
        options = self.options
        if options.decrease_steps or not options.long_steps:
            for group in stacked(problem).layout.groups:
                Counts(group.size, options.k, options.group).require_memory(group.count)
        if options.decrease_steps:
            decrease.require_memory(problem, options.k, options.group)
        point = None if start is None else starting_point(problem, start)
        if point is None or isinstance(start, Solution):
            return point
        require_strictly_feasible(problem, point)
        return point._replace(S=())

    def run(
        self, program: Program, settings: Settings, start: Any, history: int | None, verbose: bool
    ) -> Outcome:
        outcome = super().run(program, settings, start, history, verbose)
        if not (settings.is_centred or settings.is_smoothed):
            return outcome
        is_solved = (outcome.status == Status.OPTIMAL) | (outcome.status == Status.ALMOST_OPTIMAL)
        limited = dataclasses.replace(settings, max_steps=jnp.where(is_solved, Mehrotra.max_steps, 0))
        centred = driver.run(Mehrotra(), program, limited, outcome.point)
        is_better = is_solved & (settings.is_smoothed | (centred.status <= outcome.status))
        point, status = linalg.select(is_better, centred[:2], outcome[:2])
        return outcome._replace(point=point, status=status)
