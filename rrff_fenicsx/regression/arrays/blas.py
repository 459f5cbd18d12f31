"""A matrix product on SciPy's BLAS.

NumPy's and SciPy's wheels each bring a BLAS, whose idle threads spin for a while. Code that must
use SciPy's for ``syrk`` and Cholesky loses a third of its speed if it turns to NumPy's in between.
"""

import numpy as np
from scipy.linalg import get_blas_funcs


def product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """``A @ B`` in C order, without copying a contiguous operand."""
    if not (A.size and B.size) or len(A) == 1:
        return A @ B
    # BLAS reads C order as the transpose, so this is (B' A')'.
    (left, flip_left), (right, flip_right) = (
        (X, 1) if X.flags.f_contiguous else (X.T, 0) for X in (B, A)
    )
    return get_blas_funcs("gemm", (A, B))(1, left, right, trans_a=flip_left, trans_b=flip_right).T
