"""The variance of contrasts cᵀcoef = aᵀy by each method, and its degrees of freedom."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._design.clusters import cluster_directions
from jaxols._design.cr2 import cr2_pulls
from jaxols._design.directions import frame, loo_rows, residual_diagonal, satterthwaite
from jaxols._design.leave_one import shortcut
from jaxols._design.rank_loss import can_lose_part, lost_with_essential_rows, unaffected
from jaxols._inputs.labels import Groups, from_labels
from jaxols._ols.groups import leave_groups, occupied
from jaxols._ols.leave_one_out import check_leak
from jaxols._ols.noise import check_has_residuals, informative, variance
from jaxols._ols.result import Fit, View, check_fit, labels_of
from jaxols._runtime.arithmetic import cross, dot, lengths, nonzero, norms, sqrt, squares
from jaxols._runtime.sharding import program

METHODS = ("hc3", "homoskedastic", "classical", "hc0", "hc1", "hc2", "cr2", "kss")
_CLUSTERED = ("hc3", "cr2", "hc1", "hc0")
_SATTERTHWAITE = ("homoskedastic", "cr2", "hc2", "hc3")


def survive_each_row(view: View, contrasts: Array | None = None) -> Array:
    """Whether each contrast, or else each coefficient, is defined without any one row."""
    if not can_lose_part(view):
        return view.loo.defined.all()
    lost = lost_with_essential_rows(view, view.loo.defined)
    return unaffected(view, lost, contrasts) & (view.count > 1)


def _has_residuals(view: View) -> Array:
    return ~view.interpolates() | (view.ridge > 0)


def _correction(view: View, groups: Array) -> Array:
    """HC1's factor, which is n / (n - rank) when each row is a group; not positive if undefined."""
    g, n, rank = (a.astype(view.y.dtype) for a in (groups, view.count, view.design.rank))
    return jnp.where(n > rank, g / nonzero(g - 1) * (n - 1) / nonzero(n - rank), 0)


class Sandwich:
    """For the columns of `contrasts`, or else every coefficient. Numbers are finite always."""

    def __init__(
        self, view: View, method: str, groups: Groups | None, contrasts: Array | None = None
    ) -> None:
        self.view, self.method, self.groups, self.contrasts = view, method, groups, contrasts
        self.a = view.columns().T if contrasts is None else view.solve_transposed(contrasts)
        self.size = nonzero(norms(self.a, 0))  # or squares could leave the dtype's range
        self.unit = self.a / self.size[None]

    def _by_cluster(self, terms: Array) -> Array:
        assert self.groups is not None
        return jax.ops.segment_sum(terms, self.groups.of_row, self.groups.size)

    def _row_variances(self) -> tuple[Array, Array]:
        """The middle of the sandwich, in one row if all share it, and whether it is defined."""
        view, method, loo = self.view, self.method, self.view.loo
        if method in ("homoskedastic", "classical"):
            noise, defined = variance(view, "residual" if method == "classical" else "loo")
            return noise[None], defined
        if method == "hc3":
            return loo.weighted**2, survive_each_row(view, self.contrasts)
        if method == "cr2":
            return loo.weighted**2 / nonzero(loo.norms)[:, None], loo.norms.any()
        if method == "kss":
            mean = dot(view.root**2, view.y) / nonzero(squares(view.root))
            return view.weigh(view.y - mean[None]) * loo.weighted, ~view.leverage_is_one().any()
        r = view.residuals(view.scaled_y)
        if method == "hc2":  # r² / (1 - h), with its limit of zero at a leverage of one
            return jnp.abs(r * loo.weighted), _has_residuals(view)
        if method == "hc1":
            return _correction(view, view.count) * r**2, ~view.interpolates()
        return r**2, _has_residuals(view)

    def _cluster_pulls(self) -> tuple[Array, Array]:
        """Each cluster's pull on each contrast over its `size`, and whether that is defined."""
        view, groups, y = self.view, self.groups, self.view.scaled_y
        assert groups is not None
        if self.method == "hc3":
            held, c = leave_groups(view, groups), self.contrasts
            shifts = held.shifts if c is None else dot(c.T[None], held.shifts)
            return shifts / self.size[None, :, None], held.ok & unaffected(view, held.lost, c)
        count = occupied(view, groups)
        if self.method == "cr2":
            return cr2_pulls(view, groups, self.unit, y), (count > 1) & view.loo.norms.any()
        pulls = self._by_cluster(self.unit[:, :, None] * view.residuals(y)[:, None])
        if self.method == "hc1":
            return jnp.sqrt(_correction(view, count)) * pulls, (count > 1) & ~view.interpolates()
        return pulls, (count > 1) & _has_residuals(view)

    def _each(self, defined: Array) -> Array:
        return jnp.broadcast_to(defined, self.size.shape)[:, None]

    def errors(self) -> tuple[Array, Array]:
        """Standard errors by contrast and response, and where they are defined."""
        if self.groups is not None:
            pulls, defined = self._cluster_pulls()
            return self.size[:, None] * lengths(pulls), self._each(defined)
        middle, defined = self._row_variances()
        shares = self.unit**2 if len(middle) > 1 else squares(self.unit, 0)[None]
        total = cross(shares, middle)
        return self.size[:, None] * sqrt(jnp.abs(total)), self._each(defined) & ~(total < 0)

    def covariance(self) -> tuple[Array, Array]:
        """By pair of contrasts and by response, and where it is defined."""
        if self.groups is None:
            middle, defined = self._row_variances()
            each = jax.vmap(lambda w: cross(self.a * w[:, None], self.a), 1, 2)(middle)
        else:
            pulls, defined = self._cluster_pulls()
            each = jax.vmap(lambda s: cross(s, s), 2, 2)(pulls * self.size[None, :, None])
        defined, negative = (
            self._each(defined),
            jnp.eye(len(each), dtype=bool)[..., None] & (each < 0),
        )
        return (each + each.swapaxes(0, 1)) / 2, defined[None] & defined[:, None] & ~negative

    def _row_freedom(self) -> Array:
        """Each method adds up the squared leave-one-out residuals, with weights of its own."""
        view, rows = self.view, shortcut(self.view, self.view.scaled_y)
        F, u, z = loo_rows(view, rows)
        if self.method == "homoskedastic":
            w = informative(view)[0].astype(F.dtype)[:, None]
        else:
            factor = {
                "hc3": jnp.ones_like(u),
                "hc2": residual_diagonal(view, rows),
                "cr2": 1 / nonzero(view.loo.norms),
            }
            w = factor[self.method][:, None] * self.unit**2
        return satterthwaite(u[:, None] * F, z, view.loo.norms, w)

    def _cluster_freedom(self) -> Array:
        assert self.groups is not None
        F, Z = frame(self.view)

        def one(direction: tuple[Array, Array]) -> Array:
            u, v = (part[:, None] for part in direction)
            f, z = self._by_cluster(u * F), self._by_cluster(v * Z)
            own = self._by_cluster(u[:, 0] ** 2) - squares(f, 1) + squares(z, 1)
            return satterthwaite(f, z, own, jnp.ones((len(f), 1), f.dtype))[0]

        u, v = cluster_directions(self.view, self.groups, self.unit, jackknife=self.method == "hc3")
        return lax.map(one, (u.T, v.T))

    def freedom(self) -> Array:
        """For each contrast, as a column; a constant to differentiation, and zero if undefined."""
        view, groups = self.view, self.groups
        if self.method in _SATTERTHWAITE:
            df = self._row_freedom() if groups is None else self._cluster_freedom()
        else:
            df = view.count - view.design.rank if groups is None else occupied(view, groups) - 1
        return self._each(lax.stop_gradient(df).astype(self.a.dtype))


def check_method(fit: Fit, method: str, clusters: Any, dist: str = "normal") -> Groups | None:
    """Raise, unless traced, where the method is undefined. Returns the clusters."""
    check_fit(fit)
    _inputs.check_choice("method", method, METHODS)
    _inputs.check_choice("dist", dist, ("normal", "t"))
    if method in ("hc3", "homoskedastic", "cr2"):
        check_leak(fit)
    elif method == "kss":
        _check_leverage(fit)
    else:
        check_has_residuals(fit, method, "hc3", ridge_helps=method in ("hc0", "hc2"))
    if clusters is not None:
        if method not in _CLUSTERED:
            raise ValueError(
                f"method={method!r} takes no clusters. Use 'hc3', 'cr2', 'hc1' or 'hc0'."
            )
        return from_labels("clusters", clusters, len(fit._y), labels_of(fit).fit_index)
    if dist == "t" and method not in _SATTERTHWAITE and _inputs.known(_saturated, fit):
        raise ValueError(
            f"dist='t' with method={method!r} takes n - rank degrees of freedom, and there are "
            "none. Use method='cr2'."
        )
    return None


def _saturated(fit: Fit) -> Array:
    return fit.ok & View(fit).interpolates()


@program
def _has_leverage_one(fit: Fit) -> Array:
    return fit.ok & View(fit).leverage_is_one().any()


def _check_leverage(fit: Fit) -> None:
    if _inputs.known(_has_leverage_one, fit):
        raise ValueError(
            "method='kss' is undefined here: it needs every leverage below one, and the fit "
            "reproduces some row whatever its y. Use method='cr2', or drop such rows."
        )


def warn_if_negative(fit: Fit, method: str, result: Array) -> None:
    if method == "kss" and not _inputs.traced(result) and fit.ok and np.isnan(result).any():
        _inputs.warn(
            "A 'kss' variance is negative, and is given as NaN. The method is unbiased, but too "
            "noisy for this sample. Use method='cr2', which cannot be negative."
        )
