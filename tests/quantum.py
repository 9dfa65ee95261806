"""Models of quantum information, in CVXPY."""

import cvxpy as cp
import numpy as np


def _gaussian(rng, shape, is_complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def _variable(n, is_complex):
    return cp.Variable((n, n), **{"hermitian" if is_complex else "symmetric": True})


def _value(C, X):
    product = cp.sum(cp.multiply(C.conj(), X))
    return cp.real(product) if product.is_complex() else product


def ppt(d, seed=0, is_complex=False):
    """The largest mean of a Gaussian observable over the d x d states with a positive partial transpose."""
    G, rho = _gaussian(np.random.default_rng(seed), (d * d, d * d), is_complex), _variable(d * d, is_complex)
    constraints = [rho >> 0, cp.partial_transpose(rho, (d, d), 1) >> 0, _value(np.eye(d * d), rho) == 1]
    return cp.Problem(cp.Maximize(_value((G + G.conj().T) / 2, rho)), constraints)


def diamond_norm(d, seed=0, is_complex=False):
    """Half the distance of two random channels on d levels, with d Kraus operators each (Watrous, 2009)."""
    rng, choi = np.random.default_rng(seed), []
    for _ in range(2):
        kraus = np.linalg.qr(_gaussian(rng, (d * d, d), is_complex))[0].reshape(d, d * d)
        choi.append(kraus.T @ kraus.conj())
    W, rho = _variable(d * d, is_complex), _variable(d, is_complex)
    constraints = [W >> 0, W << cp.kron(np.eye(d), rho), _value(np.eye(d), rho) == 1]
    return cp.Problem(cp.Maximize(_value(choi[0] - choi[1], W)), constraints)
