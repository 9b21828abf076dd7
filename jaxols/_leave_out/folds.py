"""Out-of-fold residuals."""

from typing import Any

from jax import Array
from jaxtyping import Float

from jaxols._fit.result import Fit, View, check_leak, labels_of
from jaxols._inputs.labels import Groups, from_folds
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.blocks import blockwise
from jaxols._jax.compiling import program
from jaxols._leave_out.groups import leave_groups


@blockwise
@program
def out_of_fold(fit: Fit, groups: Groups) -> Array:
    view = View(fit, holds_out=True)
    held = leave_groups(view, groups)
    return view.result(held.residuals, held.defined[:, None])


@in_data_precision
def cv_residuals(fit: Fit, folds: Any) -> Float[Array, "n *targets"]:
    """Each `y[i]` minus its prediction from a fit to the other folds, without refitting.

    `folds` is a count of contiguous folds, or a label for each row. Traced labels work, but
    are slower than fixed ones. A fold without which the unpenalized columns lose rank gets NaN.

    Example:
        >>> fit = jaxols.fit([[1.0]] * 4, [1.0, 3.0, 5.0, 9.0])
        >>> print(jaxols.cv_residuals(fit, 2).round(3))
        [-6. -4.  3.  7.]
    """
    check_leak(fit)
    return out_of_fold(fit, from_folds(folds, len(fit._y), labels_of(fit).fit_index))
