"""Judging results against the exact ones, as far as the data determines those.

A result is wrong if it is further off than the dtype's tolerance, plus what a few roundings of
the data would do to the exact answer. That excuse has a cap, and each statistic may use it seldom.
"""

import dataclasses
import functools
import operator
from collections import Counter
from unittest import mock

import jax
import numpy as np

from audit import awkward, exact
from jaxols._fit import operators

TOLERANCE = {"float32": 1e-3, "float64": 1e-7}
ROUNDINGS = 16
BATCH = 4 * len(awkward.KINDS)
LARGEST_EXCUSE = 0.25  # of the result's size
MOST_EXCUSED, MOST_MISSING = 0.05, 0.01  # of one statistic's results
_NUDGE, _JUMP = 2.0**-40, 1e-3

problem_at = functools.cache(awkward.draw)


@functools.cache
def truth(seed, setup, dtype):
    return exact.answers(setup, problem_at(seed, setup, dtype))


def _scale(name, answers, problem, setup):
    """The size beside which an error is measured: the result's own, and that of its like."""
    kind, size = name.removeprefix("d."), np.abs(answers[name])
    value = np.abs(answers[kind])
    if kind in ("loo", "folds", "leave_out"):
        like = np.median(np.abs(answers["loo"])) + 1e-3 * np.abs(problem.y).mean()
        return size + value * (kind != name) + like
    if value.shape[-1] != setup.p + setup.intercept:
        return size + value * (kind != name) + 1e-6 * np.mean(problem.y**2)
    # A coefficient's error is negligible if it is so both in norm and in the fitted values.
    columns = np.append(np.sqrt(np.mean(problem.X.astype(float) ** 2, 0)), [1] * setup.intercept)
    in_norm = np.sqrt(np.mean(value**2, axis=-1, keepdims=True))
    in_fit = np.sqrt(np.mean((value * columns) ** 2, axis=-1, keepdims=True))
    return size + value * (kind != name) + np.minimum(in_norm, in_fit / (columns + 1e-100)) + 1e-30


@functools.cache
def _sensitivity(seed, setup, dtype, attempt):
    """How far each answer moves per relative change in the data, unless a rank changes with it.

    Every other attempt changes equal entries alike, which keeps repeated rows and dummies.
    """
    problem, rng = problem_at(seed, setup, dtype), np.random.default_rng(attempt)
    nudges = [_NUDGE * rng.standard_normal(a.shape) for a in problem[:3]]
    if attempt % 2:
        nudges[0] = nudges[0].ravel()[np.unique(problem.X, return_inverse=True)[1]]
    moved, answers = exact.answers(setup, problem, nudges), truth(seed, setup, dtype)
    changes = {name: np.abs(moved[name] - answers[name]) for name in answers}
    return {
        name: np.where(change < _JUMP * _scale(name, answers, problem, setup), change / _NUDGE, 0)
        for name, change in changes.items()
    }


@functools.cache
def _sensitivity_to_y(seed, setup, dtype):
    """No rank changes with y, so this counts however large, as beside a root's kink at zero."""
    problem, answers = problem_at(seed, setup, dtype), truth(seed, setup, dtype)
    nudge = _NUDGE * np.random.default_rng(0).standard_normal(setup.n)
    moved = exact.answers(setup, problem, (0, nudge, 0))
    return {name: np.abs(moved[name] - answers[name]) / _NUDGE for name in answers}


def excess(name, value, seed, setup, dtype):
    """Each error over what is allowed for it; NaN where the value is. Also, if it was excused."""
    answers, problem = truth(seed, setup, dtype), problem_at(seed, setup, dtype)
    value, terms = value if isinstance(value, tuple) else (value, 0)
    error, rounding = np.abs(value - answers[name]), ROUNDINGS * np.finfo(dtype).eps
    if name == "d.hc3":  # a root has no derivative at zero
        error = np.where(answers["hc3"] < 1e-40, 0 * error, error)
    if (seen := answers.get(f"{name}.seen")) is not None:
        # A coefficient is NaN if over 1% of its variance rests on single rows or clusters.
        error = np.where(np.isnan(value) & (seen < 0.9901), 0, error)
        error = np.where(~np.isnan(value) & (seen < 0.9899), np.inf, error)
    scale = _scale(name, answers, problem, setup)
    allowed = least = TOLERANCE[dtype] * scale + rounding * terms
    for attempt in range(6):
        if not np.any(error > allowed):
            break
        moves = _sensitivity(seed, setup, dtype, attempt)[name]
        moves = np.maximum(moves, _sensitivity_to_y(seed, setup, dtype)[name])
        allowed = np.maximum(allowed, least + np.minimum(rounding * moves, LARGEST_EXCUSE * scale))
    return error / allowed, bool(np.any(error > least) and not np.any(error > allowed))


@functools.cache
def _program(topic, setup):
    return jax.jit(jax.vmap(functools.partial(topic, setup)))


def run(topic, setup, dtype, seeds):
    """A topic's results on a batch of problems.

    The kinds of design are data, and a few seeds are repeated to fill a batch, so that all the
    tests of a topic and a shape share one program.
    """
    filled = np.resize(seeds, max(len(seeds), BATCH)).tolist()
    batch = jax.tree.map(lambda *a: np.stack(a), *(problem_at(s, setup, dtype) for s in filled))
    # Designs this small would otherwise be refitted in place of some shortcuts.
    with jax.enable_x64(dtype == "float64"), mock.patch.object(operators, "_CHEAP", 0):
        found = _program(topic, setup._replace(kinds=()))(batch)
    return jax.tree.map(lambda a: a[: len(seeds)], jax.device_get(found))


@dataclasses.dataclass
class Tally:
    """Each count is of one statistic on one design. `wrong` says how far beyond the allowance."""

    checked: Counter = dataclasses.field(default_factory=Counter)
    missing: Counter = dataclasses.field(default_factory=Counter)
    excused: Counter = dataclasses.field(default_factory=Counter)
    wrong: dict = dataclasses.field(default_factory=dict)

    def add(self, topic, setup, dtype, seeds):
        for name, values in run(topic, setup, dtype, seeds).items():
            for i, seed in enumerate(seeds):
                ratios, excused = excess(
                    name, jax.tree.map(operator.itemgetter(i), values), seed, setup, dtype
                )
                self.checked[name] += 1
                self.missing[name] += bool(np.isnan(ratios).any())
                self.excused[name] += excused
                if np.any(ratios > 1):
                    self.wrong[name, setup, seed] = np.nanmax(ratios)
        return self

    @property
    def passes(self):
        # A few chosen designs may all be sensitive, so the share of those holds from 20 on.
        return not self.wrong and all(
            self.missing[name] <= MOST_MISSING * count
            and (count < 20 or self.excused[name] <= MOST_EXCUSED * count)
            for name, count in self.checked.items()
        )

    def __str__(self):
        total = (
            f"{self.checked.total()} results: {len(self.wrong)} wrong, {self.missing.total()} NaN"
        )
        counts = (
            f"  {name}: of {count}, {self.missing[name]} NaN and {self.excused[name]} excused"
            for name, count in self.checked.items()
            if self.missing[name] or self.excused[name]
        )
        lines = (
            f"  {name} at {setup.n}×{setup.p}, seed {seed}: {ratio:.2g} times"
            for (name, setup, seed), ratio in self.wrong.items()
        )
        return "\n".join([total, *counts, *lines])
