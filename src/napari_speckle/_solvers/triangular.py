"""Inverse Cholesky factors of many small matrices at once."""

import numpy as np

# Below this, a matrix product costs more in overhead than it saves.
DIRECT_SIZE = 16


def adjoint(matrices: np.ndarray) -> np.ndarray:
    swapped = matrices.swapaxes(-1, -2)
    return swapped.conj() if np.iscomplexobj(matrices) else swapped


def inverse_cholesky(matrices: np.ndarray) -> np.ndarray:
    """L⁻¹, where L·L† is each positive definite matrix of a stack.

    SciPy's LAPACK holds the interpreter lock and NumPy's works in double precision. Halving the
    matrices turns nearly all the work into matrix products, which have neither fault.
    """
    size = matrices.shape[-1]
    if size <= DIRECT_SIZE:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    half = size // 2
    first = inverse_cholesky(matrices[..., :half, :half])
    coupling = matrices[..., half:, :half] @ adjoint(first)
    second = inverse_cholesky(matrices[..., half:, half:] - coupling @ adjoint(coupling))
    inverse = np.zeros_like(matrices)
    inverse[..., :half, :half] = first
    inverse[..., half:, half:] = second
    inverse[..., half:, :half] = -second @ (coupling @ first)
    return inverse
