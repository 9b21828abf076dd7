"""What jaxols makes of one problem, by topic. The names are those of `exact.answers`."""

import jax
import jax.numpy as jnp
from audit.exact import PENALTIES, clusters, folds

import jaxols
from jaxols._ols.result import View
from jaxols._ols.sandwich import Sandwich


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
        "hc3": jaxols.standard_errors(fit),
    }


def row_statistics(setup, problem):
    """From a stored design, which the kernel leaves to the plain formulas."""
    fit = jaxols.fit(_fit(setup, problem).design, problem.y)
    ones = jnp.ones_like(fit.coef)[:, None]
    return {
        "press": jaxols.press(fit)[None],
        "loo_coefs": jaxols.loo_coefs(fit),
        "cr2": jaxols.standard_errors(fit, method="cr2"),
        "cr2.df": Sandwich(View(fit), "cr2", None, ones).freedom()[0],
    }


def sets(setup, problem):
    fit = _fit(setup, problem)
    out = jaxols.leave_out(fit, problem.rows)
    return {
        "leave_out": out.residuals,
        "leave_out.coef": out.coef,
        "folds": jaxols.cv_residuals(fit, folds(setup.n)),
        "hc3.clusters": jaxols.standard_errors(fit, clusters=clusters(setup.n)),
    }


def cr2(setup, problem):
    fit = _fit(setup, problem)
    return {"cr2.clusters": jaxols.standard_errors(fit, method="cr2", clusters=clusters(setup.n))}


def columns(setup, problem):
    fit = _fit(setup, problem)
    return {
        "loco_coefs": jaxols.loco_coefs(fit)[problem.columns],
        "loco_press": jaxols.loco_press(fit)[problem.columns],
    }


def path(setup, problem):
    chosen = jaxols.ridge_cv(problem.X, problem.y, PENALTIES, **_options(setup, problem))
    return {"ridge_path": chosen.scores}


def _moved(problem, t):
    return problem._replace(
        X=problem.X * (1 + t * problem.stretch)[None],
        y=problem.y + t * problem.dy,
        weights=problem.weights * (1 + t * problem.reweigh),
    )


def gradient(setup, problem):
    def press(t):
        return jaxols.press(_fit(setup, _moved(problem, t)))

    return {"d.press": jax.grad(press)(jnp.zeros_like(problem.ridge))[None]}


def slopes(setup, problem):
    def results(t):
        fit = _fit(setup, _moved(problem, t))
        out = jaxols.leave_out(fit, problem.rows)
        return {
            "d.coef": fit.coef,
            "d.loo": jaxols.loo_residuals(fit),
            "d.hc3": jaxols.standard_errors(fit),
            "d.leave_out": out.residuals,
            "d.leave_out.coef": out.coef,
        }

    zero = jnp.zeros_like(problem.ridge)
    return jax.jvp(results, (zero,), (zero + 1,))[1]


TOPICS = rows, row_statistics, sets, cr2, columns, path, gradient, slopes
