"""Polynomials as mathematics, in plain text and in LaTeX."""

from __future__ import annotations

import itertools
import re
from collections import Counter

import numpy as np

from fwjax.sos._monomials import degrees
from fwjax.sos._terms import Ring, Terms

_MOST_TERMS = 60


def names(ring: Ring) -> list[str]:
    """With primes for variables that differ but were given one name."""
    seen: Counter[str] = Counter()
    found = []
    for variable in ring:
        found.append(variable.name + "'" * seen[variable.name])
        seen[variable.name] += 1
    return found


def written(terms: Terms, is_latex: bool) -> str:
    """From the highest degree down. The unknowns are u1, u2, ..., and a traced coefficient is a ?."""
    labels, text = names(terms.ring), ""
    order = np.argsort(-degrees(terms.monomials), kind="stable")
    for t in order[:_MOST_TERMS]:
        value = terms.known[t]
        factors = [f"u{terms.unknown[t]}"] * bool(terms.unknown[t])
        for variable, run in itertools.groupby(v for v in terms.monomials[t, ::-1] if v):
            power = len(list(run))
            factors.append(
                labels[variable - 1] + (f"^{{{power}}}" if is_latex else f"^{power}") * (power > 1)
            )
        number = "?" if np.isnan(value) and terms.traced is not None else f"{abs(value):.6g}"
        if is_latex:
            factors = [re.sub(r"^([A-Za-z]+)_?(\d+)", r"\1_{\2}", factor) for factor in factors]
            number = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", number)
        factors = factors if number == "1" and factors else [number, *factors]
        sign = (" - " if value < 0 else " + ") if text else "-" * bool(value < 0)
        text += sign + (r" \, " if is_latex else " ").join(factors)
    if len(order) > _MOST_TERMS:
        text += r" + \dots" if is_latex else f" + ... ({len(order):,} terms)"
    return text or "0"
