"""What jaxols makes of one problem, by topic. The names are those of `exact.answers`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxols
from audit.exact import PENALTIES, clusters, contrasts, folds
from jaxols._fit.result import View
from jaxols._inference.methods import CR2, HC3
from jaxols._inputs.labels import from_labels


class Slope(NamedTuple):
    """A derivative along a direction, and what its terms add up to when their signs are random.

    Rounding the direction moves the first by epsilon times the second, whoever computes it.
    """

    value: jax.Array
    terms: jax.Array


def _options(setup, problem):
    options = {"intercept": setup.intercept, "unpenalized": setup.unpenalized}
    return options | {"weights": problem.weights} if setup.general else options


def _fit(setup, problem):
    ridge = problem.ridge if setup.general else 0
    return jaxols.fit(problem.X, problem.y, ridge=ridge, **_options(setup, problem))


def rows(setup, problem):
    fit = _fit(setup, problem)
    return {
        "coef": fit.coef,
        "loo": jaxols.loo_residuals(fit),
        "noise": jaxols.noise_variance(fit)[None],
        "hc3": jaxols.standard_errors(fit, method="hc3"),
    }


def row_statistics(setup, problem):
    """From a stored design, which the kernel leaves to the plain formulas."""
    fit = jaxols.fit(_fit(setup, problem).design, problem.y)
    ones = jnp.ones_like(fit.coef)[:, None]
    return {
        "press": jaxols.press(fit)[None],
        "loo_coefs": jaxols.loo_coefs(fit),
        "cr2": jaxols.standard_errors(fit, method="cr2"),
        "cr2.df": CR2(View(fit), None, ones).freedom(),
    }


def sets(setup, problem):
    fit = _fit(setup, problem)
    out = jaxols.leave_out(fit, problem.rows)
    return {
        "leave_out": out.residuals,
        "leave_out.coef": out.coef,
        "folds": jaxols.cv_residuals(fit, folds(setup.n)),
        "hc3.clusters": jaxols.standard_errors(fit, clusters=clusters(setup.n), method="hc3"),
    }


def cr2(setup, problem):
    fit = _fit(setup, problem)
    return {"cr2.clusters": jaxols.standard_errors(fit, method="cr2", clusters=clusters(setup.n))}


def freedom(setup, problem):
    view = View(_fit(setup, problem))
    groups = from_labels("clusters", clusters(setup.n), setup.n, None)
    return {
        f"{method.name}.clusters.df": method(view, groups, contrasts(view.X)).freedom()
        for method in (HC3, CR2)
    }


def columns(setup, problem):
    fit = _fit(setup, problem)
    return {
        "loco_coefs": jaxols.loco_coefs(fit)[problem.columns],
        "loco_press": jaxols.loco_press(fit)[problem.columns],
    }


def path(setup, problem):
    chosen = jaxols.ridge_cv(problem.X, problem.y, PENALTIES, **_options(setup, problem))
    return {"ridge_path": chosen.scores}


def _along(f, setup, problem):
    """f as a function of relative changes in X and the weights, and of changes in y."""

    def moved(dX, dy, dw):
        X, weights = problem.X * (1 + dX), problem.weights * (1 + dw)
        return f(_fit(setup, problem._replace(X=X, y=problem.y + dy, weights=weights)))

    direction = problem.by_row[:, None] + problem.by_column[None], problem.dy, problem.reweigh
    return moved, jax.tree.map(jnp.zeros_like, direction), direction


def gradient(setup, problem):
    moved, zeros, direction = _along(jaxols.press, setup, problem)
    terms = jax.tree.map(jnp.multiply, jax.grad(moved, (0, 1, 2))(*zeros), direction)
    terms = jnp.concatenate([each.ravel() for each in terms])
    return {"d.press": Slope(terms.sum()[None], jnp.linalg.norm(terms)[None])}


def slopes(setup, problem):
    def results(fit):
        out = jaxols.leave_out(fit, problem.rows)
        return {
            "d.coef": fit.coef,
            "d.loo": jaxols.loo_residuals(fit),
            "d.hc3": jaxols.standard_errors(fit, method="hc3"),
            "d.leave_out": out.residuals,
            "d.leave_out.coef": out.coef,
        }

    moved, zeros, direction = _along(results, setup, problem)
    rng = np.random.default_rng(0)
    signs = (np.stack([np.ones(a.shape), *rng.choice([-1, 1], (4, *a.shape))]) for a in direction)
    directions = tuple(s.astype(a.dtype) * a[None] for s, a in zip(signs, direction, strict=True))
    found = jax.vmap(lambda *each: jax.jvp(moved, zeros, each)[1])(*directions)
    return {name: Slope(a[0], jnp.abs(a[1:]).max(0)) for name, a in found.items()}


TOPICS = rows, row_statistics, sets, cr2, freedom, columns, path, gradient, slopes
