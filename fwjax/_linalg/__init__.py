"""Dense linear algebra on stacks (..., n, n): the only code that knows of LAPACK, batching and platforms."""

# ruff: noqa: F401
from fwjax._linalg.basic import adj, all_finite, congruence, diagonal, inner, matmul, matvec, norm, sym
from fwjax._linalg.batching import anywhere
from fwjax._linalg.devices import device_of, is_far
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
from fwjax._linalg.host import (
    frozen_unless,
    home,
    is_eager,
    is_on_host,
    is_traced,
    namespace,
    stop_gradient,
    to_device,
    to_numpy,
    xp,
)
from fwjax._linalg.loops import (
    batched_like,
    blank,
    cond,
    fori_loop,
    host_loop,
    if_needed,
    inside_loop,
    materialised,
    select,
    when,
    while_loop,
)
from fwjax._linalg.platforms import either
from fwjax._linalg.programs import jit
from fwjax._linalg.projection import positive_part
from fwjax._linalg.promotion import standard_promotion
from fwjax._linalg.spectrum import eigh, max_steps, min_eigenvalue
