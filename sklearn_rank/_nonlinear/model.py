"""The user's residual function and Jacobian, made safe to call anywhere within the bounds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._utils.typing import Array, Matrix
from .differences import Differences

# A complex step suffers no cancellation, so it can be far shorter than any real one.
_COMPLEX_STEP = 1e-10


class BadOutputError(ValueError):
    """The user's function returned the wrong shape. Unlike a bad trial point, this ends the fit."""


class OutOfCallsError(Exception):
    """The fit has used up `max_nfev`."""


@dataclass
class Call:
    """A function with its extra arguments. Unlike a closure, it can be sent to other processes."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def strictly(self, x: Array) -> Any:
        # The function may overwrite its argument, and may return one buffer every time.
        output = self.function(x.copy(), *self.args, **self.kwargs)
        return output if sparse.issparse(output) or callable(output) else np.array(output)

    def __call__(self, x: Array) -> Any:
        """Return None where the function overflows or leaves its domain, as `math.exp` does."""
        try:
            with np.errstate(all="ignore"):
                return self.strictly(x)
        except (ArithmeticError, ValueError):
            return None


def _real(output: Array) -> Array:
    """Python's powers turn complex outside their real domain, where NumPy's give NaN."""
    if np.iscomplexobj(output):
        output = np.where(output.imag == 0, output.real, np.nan)
    return output.astype(float, copy=False)


def column_norms(matrix: Matrix) -> Array:
    return np.sqrt((matrix**2).sum(axis=0))


class Model:
    """Residuals and Jacobians in float64, with NaN where they are undefined.

    `jac` is a `Call`, or the name of a difference scheme. `sizes` are the parameters' typical
    sizes, and the other arguments are those of `trimmed_least_squares`.
    """

    def __init__(
        self,
        fun: Call,
        jac: Call | str,
        x0: Array,
        bounds: tuple[Array, Array],
        sizes: Array,
        diff_step: Array | None,
        jac_sparsity: Any,
        workers: Callable[..., Any] | None,
    ) -> None:
        self._fun, self._jac, self._diff_step, self._map = fun, jac, diff_step, workers or map
        self.lower, self.upper = bounds
        self.nfev, self.njev, self.max_nfev = 1, 0, np.inf
        # Whether the Jacobian uses calibrated steps, and whether it uses central differences.
        self.calibrates = jac in ("2-point", "3-point") and diff_step is None
        self.central = jac == "3-point"
        # An exception at x0 is most likely a bug in the user's function, so it is not caught.
        first = self._check_first(fun.strictly(x0))
        self.shape = len(first), len(x0)
        self._latest = x0.tobytes(), first
        self._latest_jacobian: tuple[Any, Matrix] = None, None
        self._calibrated_at = b""
        self.is_sparse = jac_sparsity is not None and jac != "cs"
        if isinstance(jac, Call):
            self.is_sparse = sparse.issparse(self._checked_jacobian(jac.strictly(x0)))
            self.njev += 1
        self.differences = Differences(self._evaluate, bounds, sizes, self._pattern(jac_sparsity))

    @staticmethod
    def _check_first(output: Any) -> Array:
        if np.ndim(output) != 1 or len(output) < 2:
            raise ValueError(
                f"fun must return a vector of at least 2 residuals; got shape {np.shape(output)}."
            )
        if np.iscomplexobj(output):
            raise ValueError("fun must return real residuals; stack real and imaginary parts.")
        if not np.isfinite(_real(output)).all():
            raise ValueError("fun must return finite residuals at x0; got NaN or infinity.")
        return _real(output)

    def _pattern(self, jac_sparsity: Any) -> Any:
        if jac_sparsity is None:
            return None
        entries = jac_sparsity if sparse.issparse(jac_sparsity) else np.atleast_2d(jac_sparsity)
        if entries.shape != self.shape:
            raise ValueError(f"jac_sparsity must have shape {self.shape}; got {entries.shape}.")
        return sparse.csc_array(sparse.csc_array(entries, copy=True) != 0)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def _outputs(self, points: list[Array]) -> list[Array]:
        if self.nfev + len(points) > self.max_nfev:
            raise OutOfCallsError
        self.nfev += len(points)
        outputs = [
            np.full(self.shape[0], np.nan) if output is None else output
            for output in (self._map if len(points) > 1 else map)(self._fun, points)
        ]
        for output in outputs:
            if output.shape != self.shape[:1]:
                raise BadOutputError(
                    f"fun must always return {self.shape[0]} residuals; got shape {output.shape}."
                )
        return outputs

    def _evaluate(self, points: list[Array]) -> list[Array]:
        return [_real(output) for output in self._outputs([self.clip(x) for x in points])]

    def residuals(self, x: Array) -> Array:
        if x.tobytes() != self._latest[0]:
            self._latest = x.tobytes(), self._evaluate([x])[0]
        return self._latest[1]

    def jacobian(self, x: Array) -> Matrix:
        """Return an array, or a CSR array if the Jacobian is sparse."""
        key = x.tobytes(), self.central, self.differences.steps.tobytes()
        if key != self._latest_jacobian[0]:
            self._latest_jacobian = key, self._new_jacobian(x)
            self.njev += 1
        return self._latest_jacobian[1]

    def _new_jacobian(self, x: Array) -> Matrix:
        steps = self.differences.steps
        if isinstance(self._jac, Call):
            return self._checked_jacobian(self._jac(x))
        if self._jac == "cs":
            steps = _COMPLEX_STEP * steps
            outputs = self._outputs(list(x + 1j * np.diag(steps)))
            return np.column_stack(outputs).imag / steps
        if self._diff_step is not None:
            steps = np.where(x != 0, (x + self._diff_step * np.abs(x)) - x, steps)
        return self.differences.jacobian(x, self.residuals(x), steps, self.central)

    def _checked_jacobian(self, output: Any) -> Matrix:
        if output is None:
            return np.full(self.shape, np.nan)
        if isinstance(output, LinearOperator):
            # Single columns, since an operator need not accept a matrix.
            output = np.column_stack([output @ axis for axis in np.eye(output.shape[1])])
        if output.shape != self.shape:
            raise BadOutputError(f"jac must return shape {self.shape}; got {output.shape}.")
        if sparse.issparse(output):
            return sparse.csr_array(output, dtype=float, copy=True)
        return _real(output)

    def calibrate(self, x: Array) -> None:
        """Fit the difference steps to this point, if the Jacobian depends on them."""
        if not self.calibrates or x.tobytes() == self._calibrated_at:
            return
        self._calibrated_at, residuals = x.tobytes(), self.residuals(x)
        sizes = np.nan_to_num(np.abs(residuals), nan=np.inf, posinf=np.inf)
        # A huge residual has a huge rounding error, which must not choose the steps.
        typical = np.median(sizes) or sizes.max() or 1.0
        weights = np.minimum(typical / np.maximum(sizes, typical), 1)
        if (weights > 0).any():
            self.differences.calibrate(x, residuals, weights, range(len(x)))
