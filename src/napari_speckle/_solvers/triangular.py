"""Inverse Cholesky factors of many small matrices at once."""

import numpy as np
from scipy.linalg import get_lapack_funcs


def adjoint(matrices: np.ndarray) -> np.ndarray:
    swapped = matrices.swapaxes(-1, -2)
    return swapped.conj() if np.iscomplexobj(matrices) else swapped


def inverse_cholesky(matrices: np.ndarray) -> np.ndarray:
    """L⁻¹, where L·L† is each positive definite matrix of a stack.

    NumPy's batched routines work in double precision, and take twice as long.
    """
    inverses = np.array(matrices, order="C")
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (inverses,))
    # LAPACK sees each matrix transposed, so its upper triangle is the lower one here.
    for matrix in inverses.reshape(-1, *inverses.shape[-2:]).swapaxes(1, 2):
        if factorise(matrix, overwrite_a=True)[1]:
            raise np.linalg.LinAlgError("The matrix is not positive definite")
        invert(matrix, overwrite_c=True)
    return inverses
