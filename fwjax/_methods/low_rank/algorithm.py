"""`LowRank`'s options and its steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import positive_integer
from fwjax._data.layout import Group, Layout, Stacks
from fwjax._data.problem import Problem, stacked
from fwjax._data.settings import Settings
from fwjax._data.solution import Solution
from fwjax._data.status import History, Status, StepKind, is_solved
from fwjax._judge.evidence import Claim, Evidence
from fwjax._judge.quality import relative_gap
from fwjax._judge.verdict import grade
from fwjax._linalg import memory, norm
from fwjax._linalg.devices import default_device
from fwjax._methods import driver
from fwjax._methods.agenda import Agenda
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.base import Method
from fwjax._methods.low_rank import rank, result, trust_region
from fwjax._methods.low_rank.certificate import certify
from fwjax._methods.low_rank.errors import Measures
from fwjax._methods.low_rank.evidence import has_interior
from fwjax._methods.low_rank.program import FactoredProgram, Point, Primal, moved
from fwjax._methods.low_rank.scale import Scaling, scale
from fwjax._methods.low_rank.schedule import Finding, Schedule
from fwjax._methods.low_rank.trust_region import Model, Region
from fwjax._methods.primal_dual.for_others import with_checked_constraints
from fwjax._reformulate.faces import on_primal_face
from fwjax._reformulate.orthogonal import orthogonalised
from fwjax._reformulate.reformulation import Reformulator


@jax.tree_util.register_static
@dataclass(frozen=True)
class LowRank(Method):
    """Burer and Monteiro's method on X = V V', for large problems whose solution has a low rank.

    It needs only products with the data, and returns V as `Solution.factor`. `OPTIMAL` rests on a dual point,
    like any other method's. The default `tol` is 1e-6, or 1e-4 in float32 arithmetic. It is at its best where
    the constraints fix the diagonal or the trace, and it does not prove infeasibility.

    Args:
        rank: the number of columns of V. With None it starts small, and grows until the dual point exists.
        mesh: a `jax.sharding.Mesh` whose devices share V's columns.
    """

    rank: int | None = None
    _: KW_ONLY
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        if self.rank is not None:
            object.__setattr__(self, "rank", positive_integer("rank", self.rank))
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not {self.mesh!r}.")

    def _algorithm(self) -> Algorithm:
        return BurerMonteiro(self.rank, self.mesh, memory.capacity(default_device()))


_FIRST_RADIUS, _ROUND_RADIUS = 0.1, 0.01  # over the length of V: at first, and at least when a round starts
_ROUND_STEPS = 100  # a round seldom needs 30
_SETBACK = 4  # a later point replaces the best unless its error is this many times larger


class Iterate(NamedTuple):
    """The state of `LowRank`.

    Attributes:
        x: the current factors; `point` is the best of those whose slack passed its test, with its `errors`.
        age: the steps of this round so far.
    """

    x: Primal
    region: Region
    age: jax.Array
    schedule: Schedule
    point: Point
    errors: jax.Array
    status: jax.Array
    steps: jax.Array
    record: History

    @property
    def support(self) -> tuple[Claim, Evidence]:
        """None yet: it is sought once, after the last step."""
        return Claim.empty(self.errors.dtype), Evidence.of_flags(jnp.zeros(2, bool), self.errors.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BurerMonteiro(Algorithm):
    rank: int | None = field(metadata={"static": True})
    mesh: Mesh | None = field(metadata={"static": True})
    room: float = field(metadata={"static": True})  # the bytes of memory on one device

    max_steps: ClassVar[int] = 2000
    tolerance: ClassVar[float] = 1e-6
    reformulations: ClassVar[tuple[Reformulator, ...]] = (on_primal_face, orthogonalised)
    feels_units: ClassVar[bool] = True
    proves_infeasibility: ClassVar[bool] = False

    def prepare(self, problem: Problem, settings: Settings, start: Any) -> Point | None:
        if settings.is_smoothed:
            raise ValueError(
                "The central path has full rank, so LowRank takes no smoothing: use PrimalDual()."
            )
        widths = self._widths(stacked(problem).layout.groups, problem.b)
        return result.prepare(problem, widths[-1], self._devices, start)

    def scaled(self, problem: Problem, settings: Settings) -> tuple[FactoredProgram, Scaling]:
        return scale(problem)

    def objectives(self, program: FactoredProgram, point: Point) -> tuple[jax.Array, jax.Array]:  # type: ignore[override]
        return result.objectives(program, point)

    def judged(self, program: FactoredProgram, settings: Settings, last: Agenda) -> driver.Outcome:
        point, status = cast(Point, last.outcome.point), last.outcome.status
        with jax.default_matmul_precision("highest"):
            is_found = has_interior(program, point, settings.tol, is_solved(status))
        evidence = Evidence.of_flags(is_found, settings.tol.dtype)
        last, value = last._replace(evidence=evidence), program.objective(point.x) * program.units.objective
        if not program.fixes_the_diagonal:
            last = with_checked_constraints(settings, last, value)
        return super().judged(program, settings, last)

    def solution(
        self,
        layout: Layout,
        program: Any,
        scaling: Any,
        tol: Any,
        outcome: driver.Outcome,
        objectives: Any = None,
    ) -> Solution:
        return result.solution(layout, program, scaling, outcome, objectives)

    def init(self, program: FactoredProgram, settings: Settings, start: Point | None) -> Iterate:
        widths = self._widths(program.groups, program.b)
        if start is None:
            nothing = rank.zeros(program.groups, widths[-1], program.b.dtype)
            start = Point(
                Primal(nothing, jnp.zeros_like(program.c)),
                program.first_y,
                jnp.zeros((), program.b.dtype),
            )
        is_valid = linalg.all_finite(start)
        level = rank.level_of(widths, start.x.V)
        V = rank.filled(start.x.V, jnp.asarray(widths)[level])
        x = Primal(self._spread(program.spheres.retract(V)), start.x.u)
        zero = jnp.zeros((), program.b.dtype)
        return Iterate(
            x=x,
            region=Region(zero + _FIRST_RADIUS * program.degree**0.5, zero),
            age=jnp.int32(0),
            schedule=Schedule.first(settings, start.y, level),
            point=Point(x, start.y, program.units.C + abs(start.y).sum()),  # no eigenvalue is larger
            errors=jnp.full(3, zero + jnp.inf),
            status=jnp.where(is_valid, driver.RUNNING, Status.INVALID_DATA).astype(jnp.int32),
            steps=jnp.int32(0),
            record=History(zero, zero, zero, jnp.int32(StepKind.NONE)),
        )

    def step(self, program: FactoredProgram, settings: Settings, state: Iterate) -> Iterate:
        """A trust-region step, or if the round's minimum is reached, its end."""
        widths, schedule = self._widths(program.groups, program.b), state.schedule
        is_running = driver.status(program, settings, state) == driver.RUNNING  # type: ignore[arg-type]
        is_last = state.steps + 1 >= settings.max_steps

        def descend(width: int) -> tuple[Measures, jax.Array, trust_region.Step]:
            x = state.x._replace(V=self._spread(tuple(V[..., :width] for V in state.x.V)))
            model = Model.at(program, x, schedule.y, schedule.penalty)
            measures = model.measures(program)
            wanted = schedule.slope_wanted(program, measures)
            can_move = state.region.radius > jnp.finfo(wanted.dtype).eps * jnp.sqrt(measures.trace)
            is_steep = jnp.hypot(measures.slope, norm(measures.free)) > wanted
            goes_on = (
                is_steep & can_move & (state.age < _ROUND_STEPS) & ~is_last & ~measures.has_diverged(program)
            )
            step = trust_region.step(program, model, state.region, wanted, goes_on & is_running)
            return measures, goes_on, step._replace(x=step.x._replace(V=rank.padded(step.x.V, widths[-1])))

        measures, goes_on, step = rank.at_width(widths, schedule.level, descend)
        kind = jnp.where(
            state.steps == 0, StepKind.START, jnp.where(goes_on, StepKind.DECREASE, StepKind.CORRECTOR)
        )
        state = state._replace(x=step.x, region=step.region, age=state.age + 1, steps=state.steps + 1)
        ends = is_running & ~goes_on

        def ended() -> Iterate:
            return linalg.select(ends, self._end_round(program, settings, state, measures, ends), state)

        state = linalg.cond(linalg.anywhere(ends), ended, lambda: state)
        objective = measures.objective + step.change
        bound = linalg.inner(program.b, program.shifted(state.point.y, state.point.shift))
        record = History(
            objective=objective * program.units.objective,
            gap=relative_gap(program, objective, bound),
            decrement=measures.slope / jnp.sqrt(measures.reach(program)),
            kind=kind.astype(jnp.int32),
        )
        return state._replace(x=state.x._replace(V=self._spread(state.x.V)), record=record)

    def _end_round(
        self,
        program: FactoredProgram,
        settings: Settings,
        state: Iterate,
        measures: Measures,
        ends: jax.Array,
    ) -> Iterate:
        widths, schedule, tol = self._widths(program.groups, program.b), state.schedule, settings.tol
        S, width = program.slack(measures.y), jnp.asarray(widths)[schedule.level]
        shift = measures.allowed_shift(program, jnp.maximum(schedule.accuracy, tol))
        gives_up = schedule.is_exhausted | measures.has_diverged(program)
        is_last = gives_up | (state.steps >= settings.max_steps)
        verdict = certify(program, S, shift, ends, must_pass=is_last)

        errors, least = measures.errors(program, verdict.shift), state.errors.max()
        is_kept = verdict.is_proved & (errors.max() <= jnp.where(least <= tol, tol, _SETBACK * least))
        point, errors = linalg.select(
            is_kept, (Point(state.x, measures.y, verdict.shift), errors), (state.point, state.errors)
        )
        status = grade(tol, errors)
        is_done = (status == Status.OPTIMAL) & (
            is_last | is_kept & schedule.has_arrived(program, settings, measures)
        )
        lacks_rank = schedule.lacks_columns & (width < rank.sufficient_width(len(program.b)))
        status = jnp.select(
            [is_done, ~gives_up, lacks_rank], [status, driver.RUNNING, Status.RANK_TOO_LOW], status
        )

        escape = rank.escape(S, shift, verdict.direction, state.x.V, width)
        finding = Finding(
            verdict.is_proved, jnp.where(verdict.is_refuted, escape.least_share, 0), state.age > _ROUND_STEPS
        )
        is_saddle = verdict.is_refuted & schedule.is_strict & ~finding.lacks_columns
        schedule = schedule.after(program, settings, measures, finding, schedule.level < len(widths) - 1)
        V = rank.filled(state.x.V, jnp.asarray(widths)[schedule.level])
        V = program.spheres.retract(moved(V, is_saddle, escape.move))
        least_radius = _ROUND_RADIUS * jnp.sqrt(measures.reach(program))
        return state._replace(
            x=state.x._replace(V=V),
            region=state.region._replace(radius=jnp.maximum(state.region.radius, least_radius)),
            age=jnp.int32(0),
            schedule=schedule,
            point=point,
            errors=errors,
            status=status.astype(jnp.int32),
        )

    @property
    def _devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def _widths(self, groups: Sequence[Group], b: jax.Array) -> tuple[int, ...]:
        itemsize = jax.dtypes.canonicalize_dtype(b.dtype).itemsize
        return rank.widths(groups, len(b), self.rank, self._devices * self.room, itemsize)

    def _spread(self, V: Stacks) -> Stacks:
        """V with its columns shared among the devices. A product with the data then needs no exchange."""
        if self.mesh is None:
            return V
        columns = NamedSharding(
            Mesh(self.mesh.devices.ravel(), "columns"), PartitionSpec(None, None, "columns")
        )
        return tuple(
            lax.with_sharding_constraint(v, columns) if v.shape[-1] >= self.mesh.size else v for v in V
        )
