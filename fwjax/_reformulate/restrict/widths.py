"""Which cone stands in for each psd block."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from fwjax._cones.factor_width import positive_integer
from fwjax._data.layout import Layout

DOMINANT = "dd"


class Width(NamedTuple):
    """The options `k`, `group` and `blocks` of `bound`, for one block. With `k=None` it stays whole."""

    k: Any = None
    group: Any = 1
    blocks: Any = "all"

    @classmethod
    def of(cls, k: Any, group: Any = 1, blocks: Any = "all") -> Width:
        """Check the user's options, as far as that needs no order."""
        if isinstance(k, str) and k != DOMINANT:
            raise ValueError(f'k must be a Python integer or "dd", not {k!r}.')
        k = k if k is None or isinstance(k, str) else positive_integer("k", k)
        if _is_sequence(group):
            group = tuple(positive_integer("The size of a group", size) for size in group)
        else:
            group = positive_integer("group", group)
        if _is_sequence(blocks) and all(map(_is_sequence, blocks)):
            sets = (sorted({positive_integer("An index in blocks", i, 0) for i in J}) for J in blocks)
            blocks = tuple(dict.fromkeys(tuple(J) for J in sets if J))
        elif not isinstance(blocks, str) or blocks not in ("all", "graph"):
            raise ValueError(f'blocks must be "all" or "graph", or a list of index sets, not {blocks!r}.')
        if k == DOMINANT and (group, blocks) != (1, "all"):
            raise ValueError('k="dd" takes neither group nor blocks. For those, use k=2.')
        if blocks != "all" and group != 1:
            raise ValueError(
                'blocks="graph" takes neither group nor rounds, which would lose the graph. Raise k instead.'
                if blocks == "graph"
                else "A list of blocks names each index itself, and so takes no group."
            )
        return cls(k, group, blocks)

    @property
    def is_listed(self) -> bool:
        return isinstance(self.blocks, tuple)

    def check(self, n: int, is_complex: bool, what: str) -> None:
        """Raise unless it suits `what`, a matrix of order n."""
        if isinstance(self.group, tuple) and sum(self.group) != n:
            raise ValueError(
                f"The sizes of the groups add up to {sum(self.group)}, but {what} has order {n}."
            )
        if self.k == DOMINANT and is_complex and n > 1:
            raise ValueError(f'k="dd" is for real matrices, but {what} is Hermitian. Use k=2.')
        if self.is_listed and (wrong := set(range(n)).symmetric_difference(set().union(*self.blocks))):
            cause = "is out of range" if (i := max(wrong)) >= n else "lies in none of them"
            raise ValueError(f"blocks must cover {what}, of order {n}, but the index {i} {cause}.")

    def sizes(self, n: int) -> np.ndarray:
        """Of the groups of a matrix of order n."""
        if isinstance(self.group, tuple):
            return np.array(self.group)
        return np.diff(np.append(np.arange(0, n, self.group), n))

    def is_whole(self, n: int) -> bool:
        """Whether the cone is the whole psd cone."""
        if self.is_listed:
            return max(map(len, self.blocks)) == n
        return self.k is None or len(self.sizes(n)) <= (1 if self.k == DOMINANT else self.k)

    def __str__(self) -> str:
        if self.is_listed:
            return f"{len(self.blocks):,} given blocks"
        group = f"{len(self.group):,} groups" if isinstance(self.group, tuple) else f"group={self.group}"
        return f"k={self.k} and {group}" + " on the graph" * (self.blocks == "graph")


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range | set | frozenset) or getattr(value, "ndim", 0) > 0


def widths_of(layout: Layout, k: Any, group: Any = 1, blocks: Any = "all") -> tuple[Width, ...]:
    """One for each of the user's blocks. As in `Problem`, a tuple has an entry for each."""
    options, count = {"k": k, "group": group, "blocks": blocks}, len(layout.slots)
    apart = [name for name, value in options.items() if isinstance(value, tuple) and layout.is_tuple]
    apart += ["k"] * _is_sequence(k)
    for name in apart:
        if len(options[name]) != count:
            raise ValueError(
                f"{name} has {len(options[name])} entries, but needs one for each of {count} blocks."
            )
    shared = None if apart else Width.of(**options)
    widths = []
    for number, slot in enumerate(layout.slots):
        width = shared or Width.of(**(options | {name: options[name][number] for name in apart}))
        _, n, is_complex, _ = layout.groups[slot.group]
        if not slot.is_vector:
            width.check(n, is_complex, f"C[{number}]" if layout.is_tuple else "C")
        widths.append(Width() if slot.is_vector or width.is_whole(n) else width)
    return tuple(widths)


def members(layout: Layout, widths: tuple[Width, ...]) -> dict[tuple[int, Width], np.ndarray]:
    """The members of each stack that share a width."""
    found = defaultdict(list)
    for slot, width in zip(layout.slots, widths, strict=True):
        found[slot.group, width].append(np.arange(slot.start, slot.start + slot.length))
    return {key: np.concatenate(parts) for key, parts in found.items()}


def restricted_stacks(layout: Layout, widths: tuple[Width, ...]) -> set[int]:
    """Those with a member that does not stay whole."""
    return {slot.group for slot, width in zip(layout.slots, widths, strict=True) if width != Width()}
