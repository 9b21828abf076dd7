"""What the methods of `methods.py` share: from each one's formula to errors and their flags."""

import abc
from functools import cached_property
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.operators import Operators
from jaxols._fit.result import View
from jaxols._inference.clusters.blocks import alone, noise_floor
from jaxols._inference.exact_fits import is_exact, rounding
from jaxols._inputs.faults import Fault, clear, error, provided
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import cross, nonzero, norms, offset_noise, sqrt, squares
from jaxols._leave_out.groups import occupied

_MATERIAL = 0.01  # the share of a variance that can go unestimated without misleading


class Sandwich(abc.ABC):
    """The variance of contrasts cᵀcoef = aᵀy: the columns of `contrasts`, or else each coefficient.

    It is Σ a_i² s_i by rows, and the sum of each cluster's squared score by clusters. Methods work
    on `unit`, of length one, and on y over `y_size`, or squares could leave the dtype's range.
    Numbers are finite always. They have an axis of contrasts, and then one of responses.
    """

    name: ClassVar[str]
    takes_clusters: ClassVar[bool] = False
    holds_out: ClassVar[bool] = False  # whether it rests on the leave-one-out residuals
    pooled: ClassVar[bool] = False  # whether all rows share one s
    omits_lone: ClassVar[bool] = False  # whether it misses the noise of a row that fits exactly

    def __init__(self, view: View, groups: Groups | None, contrasts: Array | None = None) -> None:
        self.view, self.groups, self.contrasts = view, groups, contrasts
        self.a = view.rows() if contrasts is None else view.solve_transposed(contrasts)
        self.a_size, self.y_size = (
            norms(self.a, 0),
            lax.stop_gradient(nonzero(jnp.abs(view.scaled_y).max(0)))[None],
        )
        self.unit = self.a / nonzero(self.a_size)[None]
        self.scale = self.a_size[:, None] * self.y_size
        self.held_out = view.loo.weighted / self.y_size
        self.units = view.count if groups is None else occupied(view, groups)

    @cached_property
    def residuals(self) -> Array:
        return self.view.scaled_residuals / self.y_size

    # What a method says for itself.

    @abc.abstractmethod
    def by_row(self) -> Array:
        """s, by row and response."""

    def by_cluster(self, groups: Groups) -> Array:
        """The scores, by cluster, contrast and response."""
        raise NotImplementedError

    def needs(self) -> list[Fault]:
        """Where the method as a whole is undefined."""
        return []

    def exists(self) -> Array:
        """For each contrast or for all, whether it has a variance, as a dummy's may not."""
        return jnp.bool_(True)

    def freedom(self) -> Array:
        """For each contrast or for all. Here, the residuals' count, or the clusters' less one."""
        return self.units - (self.view.design.rank if self.groups is None else 1)

    def alone(self, groups: Groups) -> Array:
        """The part of `unit` that rests on single clusters."""
        design, unit = lax.stop_gradient((self.view.design, self.unit))
        return alone(Operators(design), groups, unit)

    def joint_freedom(self, rank: Array) -> tuple[Array, Array]:
        """For all contrasts at once: F's denominator, and the factor on Wald's statistic."""
        return jnp.ravel(self.freedom())[0].astype(rank.dtype), 1 / rank

    # What follows from that.

    @cached_property
    def scores(self) -> Array:
        """By row or cluster, contrast and response. Their squares add up to the variance."""
        if self.groups is not None:
            return self.by_cluster(self.groups)
        return self.unit[:, :, None] * sqrt(jnp.abs(self.by_row()))[:, None]

    @cached_property
    def variances(self) -> Array:
        if self.groups is not None:
            return squares(self.scores, 0)
        return cross(squares(self.unit, 0)[None] if self.pooled else self.unit**2, self.by_row())

    @cached_property
    def errors(self) -> Array:
        return self.scale * sqrt(jnp.abs(self.variances))

    @cached_property
    def applies(self) -> Array:
        """For each contrast, as a column."""
        several = self.groups is None or self.units > 1
        applies = self.exists() & clear(self.needs()) & several
        applies = jnp.broadcast_to(applies, self.a_size.shape)[:, None]
        return applies & ~self.lone if self.omits_lone else applies

    @property
    def defined(self) -> Array:
        return self.applies & ~(self.variances < 0)

    def faults(self) -> list[Fault]:
        return provided(self.view.ok, self.needs())

    def covariance(self) -> tuple[Array, Array]:
        """By pair of contrasts and by response, and where it is defined."""
        if self.groups is None:
            each = jax.vmap(lambda s: cross(self.unit * s[:, None], self.unit), 1, 2)(self.by_row())
        else:
            each = jax.vmap(lambda scores: cross(scores, scores), 2, 2)(self.scores)
        each = each * self.scale[:, None] * self.scale[None]
        negative = jnp.eye(len(each), dtype=bool)[..., None] & (each < 0)
        defined = self.applies[None] & self.applies[:, None] & ~negative
        return (each + each.swapaxes(0, 1)) / 2, defined

    def degrees_of_freedom(self) -> tuple[Array, Fault]:
        """For each contrast, as a column. They are a constant to differentiation."""
        df = jnp.broadcast_to(lax.stop_gradient(self.freedom()), self.a_size.shape)[:, None]
        return df.astype(self.a.dtype), self.no_freedom(df)

    def no_freedom(self, df: Array) -> Fault:
        return error(
            self.view.ok & (df <= 0) & (self.groups is None),
            f"With method={self.name!r}, t and F take n - rank degrees of freedom, and there are "
            "none. Use method='cr2'.",
        )

    @cached_property
    def noise_floor(self) -> Array:
        """The root of a variance that rounding could make, as a row."""
        return (
            rounding(self.view)[None]
            / self.y_size
            / jnp.sqrt(nonzero(self.units).astype(self.a.dtype))
        )

    @cached_property
    def exact(self) -> Array:
        """Where the standard error is only rounding."""
        small = (jnp.abs(self.variances) <= self.noise_floor**2) | is_exact(self.view)[None]
        return small & self.applies & (self.a_size > 0)[:, None]

    def slack(self) -> Array:
        """What an interval needs beside such an error, to allow for the estimate's own rounding."""
        if self.view.n > self.view.p:
            return jnp.where(self.exact, self.a_size[:, None] * rounding(self.view)[None], 0)
        # A wide fit is exact where T is, and y's size tells that without a pass over the data.
        noise_floor = 4 * offset_noise(self.a.dtype)
        return jnp.where(
            jnp.abs(self.variances) <= noise_floor**2,
            noise_floor * self.view.n**0.5 * self.scale,
            0,
        )

    @cached_property
    def noiseless(self) -> Array:
        """Where y varies, but not in the rows or clusters that decide the standard error."""
        view = self.view
        varies = norms(view.factors.off_span(view.scaled_y), 0) > rounding(view)
        return self.exact & (varies & ~is_exact(view))[None] & view.overdetermined()

    @cached_property
    def lone(self) -> Array:
        """The contrasts that rest on one row or cluster, whose noise the data does not show."""
        view, unit = self.view, lax.stop_gradient(self.unit)
        if view.n <= view.p and not view.dual:
            return jnp.zeros((unit.shape[1], 1), bool)
        if self.groups is None:
            part = jnp.where((view.loo.has_leverage_one | ~view.loo.defined)[:, None], unit, 0)
        else:
            part = self.alone(self.groups)
            # A cluster whose leverage is only near one leaves a residual, and that shows its noise.
            ops = Operators(lax.stop_gradient(view.design))
            hidden = norms(ops.null(part), 0) <= 16 * noise_floor(ops) * norms(part, 0)
            part = jnp.where(hidden[None], part, 0)
        return (view.overdetermined() & (squares(part, 0) > _MATERIAL))[:, None]

    def rests(self) -> tuple[Array, str]:
        """Where that leaves no interval or test, and why."""
        one = "one row" if self.groups is None else "one cluster"
        return self.lone & (not self.pooled), (
            f"A contrast rests on {one}: it cannot be estimated without that, as when {one} is "
            "treated or has a dummy of its own. The data does not show the noise there, so it has "
            "no interval or test."
        )
