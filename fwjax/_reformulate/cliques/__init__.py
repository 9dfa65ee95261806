"""Chordal decomposition: a large sparse block becomes the cliques of its graph, tied where they overlap.

A block whose graph falls apart is the case in which they do not overlap.
"""

from fwjax._reformulate.cliques.decompose import decomposed

__all__ = ["decomposed"]
