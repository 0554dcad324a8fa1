"""The inverse Cholesky factors of a stack of small matrices."""

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from . import library
from .library import LANES

# The compiled kernel takes as long for one matrix as for one in each lane.
FEWEST_MATRICES = 3
NOT_POSITIVE = "The matrix is not positive definite"


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of each matrix of a stack."""
    swapped = matrices.swapaxes(-1, -2)
    return swapped.conj() if np.iscomplexobj(matrices) else swapped


def inverse_cholesky(matrices: np.ndarray) -> np.ndarray:
    """L⁻¹, where L·L† is each positive definite matrix of a stack.

    NumPy's batched routines work in double precision, and take twice as long. So does `trtri`.
    """
    inverses, size = np.zeros(matrices.shape, matrices.dtype), matrices.shape[-1]
    count = matrices.size // size**2
    if library.accepts(matrices) and size >= LANES and count >= FEWEST_MATRICES:
        room = library.room(LANES * size * (size + LANES))
        if not library.call("inverse_cholesky", room, count, size, matrices, inverses):
            raise np.linalg.LinAlgError(NOT_POSITIVE)
        return inverses
    factors = np.array(matrices, order="C")
    inverses.reshape(-1, size * size)[:, :: size + 1] = 1
    factorise, divide = get_lapack_funcs("potrf", [factors]), get_blas_funcs("trsm", [factors])
    # LAPACK sees each matrix transposed, and so gives the adjoint of L⁻¹.
    pairs = (each.reshape(-1, size, size).swapaxes(1, 2) for each in (factors, inverses))
    for factor, inverse in zip(*pairs, strict=True):
        if factorise(factor, lower=True, clean=False, overwrite_a=True)[1]:
            raise np.linalg.LinAlgError(NOT_POSITIVE)
        divide(1.0, factor, inverse, side=1, lower=True, overwrite_b=True)
    return adjoint(inverses)
