"""Short summaries of problems and solutions, as text and as HTML."""

from __future__ import annotations

import html
import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fwjax._data import storage
from fwjax._data.deferred import Deferred, Factors
from fwjax._data.layout import Group, Layout, Stacked
from fwjax._data.status import Duality, Status, StepKind

# A headline, and rows of a label and a value.
Summary = tuple[str, list[tuple[str, str]]]

_MAX_KINDS = 6
_FIGURES = {
    "objective": ".9g",
    "dual_objective": ".9g",
    "gap": ".1e",
    "objective_error": ".1e",
    "primal_residual": ".1e",
    "dual_residual": ".1e",
    "steps": ".0f",
}


def _summarise(describe: Callable[..., Summary], tree: Any, stored: Any) -> Summary:
    try:
        return describe(tree, stored)
    except Exception:
        # JAX fills pytrees with anything (axes, shardings, None) and prints them in its own errors.
        leaves = Counter(type(leaf).__name__ for leaf in jax.tree.leaves(tree))
        return type(tree).__name__, [("leaves", _tally(leaves) or "none")]


def of_problem(problem: Any, data: Any) -> Summary:
    """A problem's sizes and storage."""
    *batch, m = problem.b.shape
    headline = f"Problem: {_count(m, 'constraint')}" + _batch(batch)
    rows = [("blocks", _blocks(data.layout))]
    if problem.free is not None:
        rows.append(("free variables", f"{problem.free[0].shape[-1]:,}"))
    if data.quadratic is not None:
        rows.append(("quadratic cost", f"{m:,}x{m:,}" + ", sparse" * storage.is_sparse(data.quadratic)))
    for name, arrays, ndim in (("C", data.C, 3), ("A", data.A, 4)):
        patterns = list(map(storage.pattern, arrays))
        sparse = [len(pattern) for pattern in patterns if pattern is not None]
        dense = [
            math.prod(X.shape[-ndim:]) for X, pattern in zip(arrays, patterns, strict=True) if pattern is None
        ]
        kind = "partly sparse" if sparse and dense else "sparse" if sparse else "dense"
        rows.append((name, f"{kind}, {_count(sum(sparse + dense), 'stored value')}"))
    return headline, [*rows, ("precision", str(problem.b.dtype))]


def of_solution(solution: Any, X: Any) -> Summary:
    """How a run ended; for a batch, counts and ranges."""
    batch = solution.status.shape
    statuses = _concrete(solution.status)
    rows = []
    if statuses is None:
        headline = "Solution: abstract" + _batch(batch)
    else:
        codes, counts = np.unique(statuses, return_counts=True)
        found = {Status(code.item()): int(count) for code, count in zip(codes, counts, strict=True)}
        names = _tally(Counter({status.name: count for status, count in found.items()}))
        headline = f"Solution: {(names or 'empty') if batch else next(iter(found)).name}" + _batch(batch)
        figures = {name: figure(getattr(solution, name), spec) for name, spec in _FIGURES.items()}
        if _is_bound(solution):
            headline = headline.replace("Solution", "Solution over a factor-width cone")
            figures = _of_bound(solution, figures)
        rows = [(name.replace("_", " "), value) for name, value in figures.items()]
    if not isinstance(X, Stacked):
        blocks = X if isinstance(X, tuple) else (X,)
        sizes = [block.shape[-1] * (1 if block.ndim == len(batch) + 2 else -1) for block in blocks]
        layout = Layout.of(sizes, [block.dtype.kind == "c" for block in blocks])
    else:
        layout = X.layout
    rows += [("X and S", _blocks(layout)), ("y", f"{solution.y.shape[-1]:,} of {solution.y.dtype}")]
    if isinstance(X, Deferred) and isinstance(X.source, Factors):
        rows.append(("factor", f"of width {max(V.shape[-1] for V in X.source.V):,}"))
    if solution.free.shape[-1]:
        rows.append(("free variables", f"{solution.free.shape[-1]:,}"))
    if statuses is not None:
        rows += [(s.name if batch else "advice", s.advice) for s in found if s != Status.OPTIMAL]
        rows += [
            (str(flag.name), flag.advice) for flag in Duality if np.any(np.asarray(solution.duality) & flag)
        ]
    return headline, rows


def _is_bound(solution: Any) -> bool:
    kinds = solution.history and _concrete(solution.history.kind)
    return kinds is not None and bool(np.any(kinds == StepKind.ROUND))


def _of_bound(solution: Any, figures: dict[str, str]) -> dict[str, str]:
    """`figures` under the names that they have for `bound`, whose steps are whole solves."""
    head, values = {"objective (the bound)": figures.pop("objective")}, np.asarray(solution.history.objective)
    if values.shape[-1] > 1:
        head["before rescaling"] = figure(values[..., 0], _FIGURES["objective"])
    solves = figures.pop("steps")
    return head | figures | {"solves": solves}


def _concrete(array: Any) -> np.ndarray | None:
    """The array's values, or None for a tracer, a bare shape, or an array that other processes hold."""
    if isinstance(array, jax.core.Tracer | jax.ShapeDtypeStruct):
        return None
    return np.asarray(array) if getattr(array, "is_fully_addressable", True) else None


def figure(array: Any, spec: str) -> str:
    """A value, or the range of a batch's finite values and a tally of the others."""
    values = _concrete(array)
    if values is None:
        return "abstract"
    if values.ndim == 0:
        return str(values) if values.dtype == bool else format(values.item(), spec)
    if values.dtype == bool:
        return f"{values.sum():,} of {values.size:,}"
    finite = values[np.isfinite(values)]
    ends = dict.fromkeys(format(end(finite).item(), spec) for end in (np.min, np.max) if finite.size)
    others = _tally(Counter(map(str, values[~np.isfinite(values)])))
    return "; ".join(filter(None, [" to ".join(ends), others])) or "none"


def stacks(layout: Layout) -> str:
    """The stacks of a reformulated problem, whose blocks are not listed one by one."""
    return ", ".join(
        f"{group.count // group.cone.width:,} {group.cone.name}"
        if group.cone
        else f"{group.count:,} of order {group.size}"
        for group in layout.groups
    )


def _blocks(layout: Layout) -> str:
    def name(size: int, group: Group) -> str:
        if size > 0:
            return f"{'Hermitian ' if group.is_complex else ''}psd {size}x{size}"
        return f"{group.cone.name if group.cone else 'non-negative'} ({-size},)"

    groups = (layout.groups[slot.group] for slot in layout.slots)
    blocks = sorted(zip(layout.sizes, groups, strict=True), key=lambda pair: (-pair[0], -pair[1].is_complex))
    kinds = Counter(name(*block) for block in blocks)
    parts = []
    for shape, count in list(kinds.items())[:_MAX_KINDS]:
        parts.append(shape if count == 1 else f"{count:,} of {shape}")
        del kinds[shape]
    return ", ".join(parts) + (f" and {_count(kinds.total(), 'other block')}" if kinds else "")


def _batch(shape: Any) -> str:
    return f", in a batch of {' x '.join(f'{n:,}' for n in shape)}" if shape else ""


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common())


def text(describe: Callable[..., Summary], tree: Any, stored: Any) -> str:
    headline, rows = _summarise(describe, tree, stored)
    width = max(len(label) for label, _ in rows)
    return "\n".join([headline, *(f"  {label:{width}}  {value}" for label, value in rows)])


def table(describe: Callable[..., Summary], tree: Any, stored: Any) -> str:
    def cell(tag: str, text: str, span: int = 1) -> str:
        return f'<{tag} colspan="{span}" style="text-align: left">{html.escape(text)}</{tag}>'

    headline, rows = _summarise(describe, tree, stored)
    body = "".join(f"<tr>{cell('td', label)}{cell('td', value)}</tr>" for label, value in rows)
    return f"<table><thead><tr>{cell('th', headline, 2)}</tr></thead><tbody>{body}</tbody></table>"
