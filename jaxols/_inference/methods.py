"""The variance methods. Each says what its formula is, what it needs, and its degrees of freedom.

Here r holds the residuals, ẽ = My the leave-one-out residuals, and h the leverages.
"""

import abc
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxols import _inputs
from jaxols._fit.loo_map import by_leverage, shortcut
from jaxols._fit.operators import Operators
from jaxols._fit.refits import with_projector
from jaxols._fit.result import Fit, View, check_fit, check_leak, labels_of
from jaxols._inference import freedom
from jaxols._inference.clusters import cr2, jackknife
from jaxols._inference.clusters.scores import ClusterScores, Rule
from jaxols._inference.directions import loo_products, residual_diagonal
from jaxols._inference.exact_fits import is_exact
from jaxols._inference.noise import informative, interpolation, variance
from jaxols._inference.sandwich import Sandwich
from jaxols._inputs.faults import Fault, error, warning
from jaxols._inputs.labels import Groups, from_labels
from jaxols._jax.arithmetic import dot, nonzero, sqrt, squares
from jaxols._leave_out.groups import Held, leave_groups
from jaxols._leave_out.rank_loss import can_lose_part, lost_with_essential_rows, unaffected


def survive_each_row(view: View, contrasts: Array | None = None) -> Array:
    """Whether each contrast, or else each coefficient, is defined without any one row."""
    if not can_lose_part(view):
        return view.loo.defined.all()
    lost = lost_with_essential_rows(view, view.loo.defined)
    return unaffected(view, lost, contrasts) & (view.count > 1)


def _interpolation(sandwich: Sandwich, *, ridge_helps: bool = False) -> list[Fault]:
    holds = sandwich.view.interpolates() & ~(ridge_helps & (sandwich.view.ridge > 0))
    return [interpolation(holds, f"method={sandwich.name!r}", "method='cr2'")]


def _by_rows(view: View, formula: Callable[..., Array], *args: Array) -> Array:
    """Degrees of freedom, by a `formula` in M Mᵀ and `args`."""

    def from_products(ops: Operators, v: Array, diagonal: Array, *args: Array) -> Array:
        return formula(loo_products(ops, v, diagonal), *args)

    return by_leverage(with_projector(view), from_products, view.scaled_y, view.loo.norms, *args)


def freedom_of_press(view: View) -> Array:
    """Satterthwaite's, for the sum of the squared leave-one-out residuals."""
    return _by_rows(view, freedom.each_by_row, informative(view).astype(view.X.dtype)[:, None])


class _Satterthwaite(Sandwich):
    """A method with s_i = w_i ẽ_i², whose degrees of freedom follow from w and M."""

    rule: ClassVar[Rule]  # for clusters

    @abc.abstractmethod
    def weights(self) -> Array:
        """w."""

    @cached_property
    def clustered(self) -> ClusterScores:
        assert self.groups is not None
        return ClusterScores(self.view, self.groups, self.unit, self.rule)

    def by_row(self) -> Array:
        return self.weights()[:, None] * self.held_out**2

    def freedom(self) -> Array:
        if self.groups is not None:
            return freedom.each_by_cluster(self.clustered)
        return _by_rows(self.view, freedom.each_by_row, sqrt(self.weights())[:, None] * self.unit)

    def joint_freedom(self, rank: Array) -> tuple[Array, Array]:
        """Hotelling's T² on the Wishart's degrees of freedom."""
        if self.groups is None:
            a = sqrt(self.weights())[:, None] * self.unit
            wishart = _by_rows(self.view, freedom.joint_by_row, a, rank)
        else:
            wishart = freedom.joint_by_cluster(self.clustered, rank)
        wishart = jnp.maximum(lax.stop_gradient(wishart), 1)
        return wishart - rank + 1, (wishart - rank + 1) / (wishart * rank)


class Classical(Sandwich):
    """s = Σ r² / (n - rank), on n - rank degrees of freedom."""

    name, pooled = "classical", True

    def by_row(self) -> Array:
        return variance(self.view, "residual", self.y_size)[0][None]

    def needs(self) -> list[Fault]:
        return _interpolation(self)


class Homoskedastic(Sandwich):
    """s = |ẽ|² / |M|², on Satterthwaite's degrees of freedom for that one sum."""

    name, pooled, holds_out = "homoskedastic", True, True

    def by_row(self) -> Array:
        return variance(self.view, "loo", self.y_size)[0][None]

    def exists(self) -> Array:
        return variance(self.view, "loo")[1]

    def freedom(self) -> Array:
        return freedom_of_press(self.view)


class HC0(Sandwich):
    """s_i = r_i², and a cluster's score is a_gᵀr_g; on n - rank, or the clusters less one."""

    name, takes_clusters, omits_lone = "hc0", True, True

    def by_row(self) -> Array:
        return self.residuals**2

    def by_cluster(self, groups: Groups) -> Array:
        return groups.total(self.unit[:, :, None] * self.residuals[:, None])

    def needs(self) -> list[Fault]:
        return _interpolation(self, ridge_helps=True)


class HC1(HC0):
    """HC0 times G (n - 1) / ((G - 1) (n - rank)), where G counts the clusters or the rows."""

    name = "hc1"

    def factor(self) -> Array:
        counts = self.units, self.view.count, self.view.design.rank
        G, n, rank = (count.astype(self.a.dtype) for count in counts)
        return jnp.where(n > rank, G / nonzero(G - 1) * (n - 1) / nonzero(n - rank), 0)

    def by_row(self) -> Array:
        return self.factor() * super().by_row()

    def by_cluster(self, groups: Groups) -> Array:
        return sqrt(self.factor()) * super().by_cluster(groups)

    def needs(self) -> list[Fault]:
        return _interpolation(self)


class HC2(_Satterthwaite):
    """s_i = r_i² / (1 - h_i) = (1 - h_i) ẽ_i², with its limit of zero at a leverage of one."""

    name, holds_out, omits_lone = "hc2", True, True

    def by_row(self) -> Array:
        return jnp.abs(self.residuals * self.held_out) * informative(self.view)[:, None]

    def weights(self) -> Array:
        return jnp.abs(residual_diagonal(self.view, shortcut(self.view, self.view.scaled_y)))

    def needs(self) -> list[Fault]:
        return _interpolation(self, ridge_helps=True)


class HC3(_Satterthwaite):
    """The jackknife: s_i = ẽ_i², and a cluster's score is the contrast's fall without it."""

    name, takes_clusters, holds_out, rule = "hc3", True, True, jackknife.RULE

    @cached_property
    def held(self) -> Held:
        assert self.groups is not None
        return leave_groups(self.view, self.groups)

    def weights(self) -> Array:
        return jnp.ones_like(self.view.root)

    def by_cluster(self, groups: Groups) -> Array:
        shifts, c = self.held.shifts, self.contrasts
        return (shifts if c is None else dot(c.T[None], shifts)) / nonzero(self.scale)[None]

    def exists(self) -> Array:
        if self.groups is None:
            return survive_each_row(self.view, self.contrasts)
        return self.held.ok & unaffected(self.view, self.held.lost, self.contrasts)


class CR2(_Satterthwaite):
    """s_i = ẽ_i² / |M[i]|², and a cluster's score is a_gᵀ ((R²)_gg)^(†/2) r_g.

    With more rows than columns and no ridge, what rests on one row or cluster is left out.
    Otherwise a ridge of zero is the limit of small ones.
    """

    name, takes_clusters, holds_out, omits_lone, rule = "cr2", True, True, True, cr2.RULE

    def weights(self) -> Array:
        return jnp.where(informative(self.view), 1 / nonzero(self.view.loo.norms), 0)

    def by_cluster(self, groups: Groups) -> Array:
        return self.clustered.of(self.view.scaled_y) / self.y_size[None]

    def alone(self, groups: Groups) -> Array:
        return lax.stop_gradient(self.clustered.quick.directions.alone)

    def exists(self) -> Array:
        return self.view.loo.norms.any()


class KSS(Sandwich):
    """s_i = (y_i - ȳ) ẽ_i, unbiased but perhaps negative; on n - rank degrees of freedom."""

    name, holds_out = "kss", True

    def by_row(self) -> Array:
        view = self.view
        mean = dot(view.root**2, view.y) / nonzero(squares(view.root))
        products = view.weigh(view.y - mean[None]) / self.y_size * self.held_out
        return jnp.where(is_exact(view)[None], 0, products)  # or rounding would choose the sign

    def needs(self) -> list[Fault]:
        reproduced = error(
            self.view.leverage_is_one().any(),
            "method='kss' is undefined here: it needs every leverage below one, and the fit "
            "reproduces some row whatever its y. Use method='cr2', or drop such rows.",
        )
        return [reproduced]

    def faults(self) -> list[Fault]:
        negative = warning(
            self.view.ok & (self.variances < 0),
            "A 'kss' variance is negative, and is given as NaN. The method is unbiased, but too "
            "noisy for this sample. Use method='cr2', which cannot be negative.",
        )
        return [*super().faults(), negative]


METHODS: dict[str, type[Sandwich]] = {
    method.name: method for method in (HC3, Homoskedastic, Classical, HC0, HC1, HC2, CR2, KSS)
}
_SERIAL = "hac", "newey", "driscoll", "nw", "dk"


def check_dist(dist: str | None, method: str | None) -> str:
    """t goes with the default method, and the normal with one that is named."""
    dist = ("t" if method is None else "normal") if dist is None else dist
    _inputs.check_choice("dist", dist, ("normal", "t"))
    return dist


def check_method(fit: Fit, name: str | None, labels: Any) -> tuple[type[Sandwich], Groups | None]:
    """The method of this name, and the clusters."""
    name = CR2.name if name is None else name
    check_fit(fit)
    if isinstance(name, str) and name.lower().startswith(_SERIAL):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, METHODS))}; got {name!r}. HAC errors are "
            "pyfixest's work. Clusters allow for any correlation within each."
        )
    _inputs.check_choice("method", name, tuple(METHODS))
    method = METHODS[name]
    if method.holds_out:
        check_leak(fit)
    if labels is None:
        return method, None
    if not method.takes_clusters:
        others = ", ".join(repr(each.name) for each in METHODS.values() if each.takes_clusters)
        raise ValueError(f"method={name!r} takes no clusters. Use one of {others}.")
    return method, from_labels("clusters", labels, len(fit._y), labels_of(fit).fit_index)
