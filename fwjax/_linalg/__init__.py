"""Dense linear algebra on stacks (..., n, n): the only code that knows of LAPACK, batching and platforms."""

from fwjax._linalg.basic import adj, all_finite, congruence, diagonal, inner, matmul, matvec, sym
from fwjax._linalg.batching import anywhere
from fwjax._linalg.factors import (
    cholesky,
    factor,
    identity_factor,
    inverse,
    inverse_factor,
    is_definite,
    is_inverted,
    off_centre,
    pivots,
    solve_lower,
    solve_upper,
    times_inverse,
)
from fwjax._linalg.host import home, is_eager, is_on_host, namespace, stop_gradient, to_device, to_numpy, xp
from fwjax._linalg.loops import (
    batched_like,
    cond,
    fori_loop,
    host_loop,
    inside_loop,
    materialised,
    select,
    while_loop,
)
from fwjax._linalg.programs import jit
from fwjax._linalg.promotion import standard_promotion
from fwjax._linalg.spectrum import eigh, max_steps, min_eigenvalue

__all__ = [
    "adj",
    "all_finite",
    "anywhere",
    "batched_like",
    "cholesky",
    "cond",
    "congruence",
    "diagonal",
    "eigh",
    "factor",
    "fori_loop",
    "home",
    "host_loop",
    "identity_factor",
    "inner",
    "inside_loop",
    "inverse",
    "inverse_factor",
    "is_definite",
    "is_eager",
    "is_inverted",
    "is_on_host",
    "jit",
    "materialised",
    "matmul",
    "matvec",
    "max_steps",
    "min_eigenvalue",
    "namespace",
    "off_centre",
    "pivots",
    "select",
    "solve_lower",
    "solve_upper",
    "standard_promotion",
    "stop_gradient",
    "sym",
    "times_inverse",
    "to_device",
    "to_numpy",
    "while_loop",
    "xp",
]
