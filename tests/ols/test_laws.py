"""The laws of inference, each over every statistic in `laws.TABLE` that claims it.

A result obeys a law or is flagged. An ordinary case must never be flagged.
"""

import inspect
import itertools
import warnings

import jax
import numpy as np
import pytest

import jaxols
import laws
from jaxols import causal
from laws import EXEMPT, TABLE, N, draw
from lowerings import lowering

CASES = [(seed, awkward) for awkward in (False, True) for seed in range(6)]


def outcome(name, case):
    """The result, or None if it is flagged."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return np.asarray(TABLE[name].read(case))
        except (UserWarning, ValueError) as flag:
            causes = (
                "rests on",
                "not identified",
                "leverage below one",
                "negative",
                "one row or none",
            )
            assert any(cause in str(flag) for cause in causes), flag
            return None


def assert_agree(found, expected, tolerance):
    scale = np.max(np.abs(expected), initial=0, where=np.isfinite(expected))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * scale)


def as_it_is(case):
    return case


def check(name, change, undo=lambda found, case: found, tolerance=1e-8, law="", cast=as_it_is):
    """`undo` of the result for a changed case must be the result for the case."""
    for seed, awkward in CASES:
        if awkward and f"{law}-if-ordinary" in TABLE[name].laws:
            continue
        case = draw(seed, awkward)
        expected = outcome(name, case)
        found = outcome(name, cast(change(case, np.random.default_rng(seed))))
        # A variance by "kss" can be negative on any data, and moves with the signal.
        assert awkward or "kss" in name or (expected is not None and found is not None)
        assert (found is None) == (expected is None)
        if found is not None:
            assert_agree(undo(found, case), expected, tolerance)


def recoded(A, level):
    """With the dummy of this level left out, in place of the first's."""
    A = A.copy()
    A[..., -level] = 1 - A[..., 1 - laws.LEVELS :].sum(-1)
    return A


def coding(name):
    def change(c, rng):
        level = rng.choice([1, 3] if c.X[:, -3].sum() > 1 else [3])  # the rarest, if any is rare
        return c._replace(X=recoded(c.X, level), Z=recoded(c.Z, level), new=recoded(c.new, level))

    check(name, change, law="coding")


def origin(name):
    def change(c, rng):
        shift = np.array([300, -2000, 0, 0, 0])
        return c._replace(
            X=c.X + shift, new=c.new + shift, y=c.y + 1e4, dose=c.dose + 500, Z=c.Z + 70
        )

    check(name, change, lambda found, _: found - 1e4 * TABLE[name].located, 1e-7)


def in_float32(case):
    return case._replace(**{k: np.float32(v) for k, v in case._asdict().items() if k != "clusters"})


def units(name):
    for y, x, dose in (3e9, 7e-5, 1e4), (3e-9, 7e4, 1e-6):

        def change(c, rng, y=y, x=x, dose=dose):
            scales = np.array([x, 1 / x, 1, 1, 1])
            columns = {"X": c.X * scales, "new": c.new * scales, "Z": c.Z * scales[:4]}
            return c._replace(y=c.y * y, dose=c.dose * dose, **columns)

        powers = TABLE[name]
        unit = y**powers.y * x**powers.x * dose**powers.dose
        for cast, tolerance in (as_it_is, 1e-8), (in_float32, 1e-3):
            check(name, change, lambda found, _, u=unit: found / u, tolerance, "coding", cast)


def signal(name):
    check(name, lambda c, rng: c._replace(y=c.y + c.X @ rng.normal(0, 100, 5)))


def rows_of(case, rows):
    return case._replace(**{k: v[rows] for k, v in case._asdict().items() if k != "new"})


def order(name):
    order = np.random.default_rng(0).permutation(N)

    def change(c, rng):
        return rows_of(c._replace(clusters=rng.permutation(list("abcdefghij"))[c.clusters]), order)

    check(name, change, lambda found, _: found[np.argsort(order)] if TABLE[name].by_row else found)


def deletion(name):
    def change(c, rng):
        """Wild rows of weight zero: two in an old cluster, and two in a new one."""
        c, extra = rows_of(c, np.r_[:N, :4]), np.arange(N + 4) >= N
        c.clusters[-2:] = 99
        X, y, dose, Z = ((a.T + 1e6 * extra).T for a in (c.X, c.y, c.dose, c.Z))
        return c._replace(X=X, y=y, dose=dose, Z=Z, weights=c.weights * ~extra)

    check(name, change, lambda found, _: found[:N] if TABLE[name].by_row else found)


def batched(name):
    cases = [draw(*each) for each in CASES]
    batch = jax.tree.map(lambda *a: np.stack(a), *(c._replace(clusters=None) for c in cases))
    read = jax.vmap(lambda c: TABLE[name].read(c._replace(clusters=cases[0].clusters)))
    return cases, np.asarray(jax.jit(read)(batch))


def transformation(name):
    for case, found in zip(*batched(name), strict=True):
        if (expected := outcome(name, case)) is not None:
            assert_agree(found, expected, 1e-9)
        elif "loop" not in name and not np.isnan(found).any():
            # What was flagged has a number only if a recoding leaves it much as it is.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                other = TABLE[name].read(
                    case._replace(X=recoded(case.X, 3), new=recoded(case.new, 3))
                )
            assert_agree(found, np.asarray(other), 0.1)


def interval_and_test(name, c):
    """An interval at the level 0.1, and the p-value as a function of the value that is tested."""
    function, *options = name.split(":")
    if function == "randomization_interval":

        def run(y):
            return causal.randomization_interval(c.X, y, c.treated, c.draws.T, alpha=0.1)

        return run(c.y)[1:3], lambda value: run(c.y - value * c.treated).p_value
    if function == "summary":

        def table(y):
            return jaxols.summary(laws.fit(c._replace(y=y)), alpha=0.1)

        ends = table(c.y).lower[0], table(c.y).upper[0]
        return ends, lambda value: table(c.y - value * c.X[:, 0]).p_value[0]
    options = {"method": options[0], "clusters": c.clusters if options[1:] else None}
    test, dist = (jaxols.wald_test, "normal") if function == "wald_test" else (jaxols.f_test, "t")
    fit, contrast = laws.fit(c), np.array([[*c.new, 1], [0] * 6])
    ends = jaxols.confidence_interval(fit, c.new, alpha=0.1, dist=dist, **options)
    return ends, lambda value: test(fit, contrast, [value, 0], **options).p_value


def duality(name):
    for seed in range(6):
        if "kss" in name and outcome("confidence_interval:kss", draw(seed)) is None:
            continue
        (lower, upper), p_value = interval_and_test(name, draw(seed))
        step = 1e-7 * (upper - lower)
        for value in 0.0, 1.0, lower - step, lower + step, upper - step, upper + step:
            assert (lower <= value <= upper) == (p_value(float(value)) > 0.1)


def rounding(name):
    """y is exact in X's dummies: nothing else has an effect, and a new y is known."""
    function = TABLE[name].function
    exact = itertools.product(
        [(41, 0), (0.1, 0), (1e3 / 3, 0.7), (0, 1 / 3)] * 2, [as_it_is, in_float32]
    )
    for seed, ((level, step), cast) in enumerate(exact):
        step *= function is not causal.difference_in_means
        case = draw(seed)
        case = cast(case._replace(y=level + step * case.X[:, 3]))
        truth = case.y[case.X[:, 3].argmax()] if TABLE[name].located else 0
        if function in (jaxols.f_test, jaxols.wald_test):
            with pytest.raises(ValueError, match="exact to rounding"):
                TABLE[name].read(case)
        elif function is jaxols.influence:
            with pytest.warns(UserWarning, match="exact to rounding"):
                assert np.isnan(TABLE[name].read(case)).all()
        elif function is jaxols.summary:
            assert np.isnan(TABLE[name].read(case)[0])
        else:
            lower, upper = TABLE[name].read(case)[-2:]
            assert lower <= truth <= upper
            assert upper - lower <= 20 * np.finfo(case.y.dtype).eps ** 0.75 * (level + step)


LAWS = {
    law.__name__: law
    for law in (coding, origin, units, signal, order, deletion, duality, rounding, transformation)
}


def claims():
    """By statistic, so that each is compiled once. The rarer methods wait for the long run."""
    for name, statistic in TABLE.items():
        rare = ":" in name and not name.endswith("hc3")
        for law in statistic.laws.split():
            yield pytest.param(name, law.split("-")[0], marks=[pytest.mark.long] * rare)


@pytest.mark.parametrize(("name", "law"), list(claims()))
@pytest.mark.sample("*cr2*", "*conformal*", "*gram*")
def test_law(name, law):
    LAWS[law](name)


def test_every_public_function_says_which_laws_it_obeys():
    public = {getattr(m, name) for m in (jaxols, causal) for name in m.__all__}
    listed = {statistic.function for statistic in TABLE.values()}
    assert {f for f in public if inspect.isfunction(f)} == listed | set(EXEMPT)
    assert not listed & set(EXEMPT)
    claimed = {law.split("-")[0] for statistic in TABLE.values() for law in statistic.laws.split()}
    assert claimed == set(LAWS)
    assert {*jaxols._inference.methods.METHODS} == {method for method, _ in laws.METHODS}


@pytest.mark.long
@pytest.mark.timeout(1200)
def test_the_kernel_and_plain_jax_agree():
    cases = [draw(seed, awkward) for seed, awkward in CASES[2::3]]
    names = {statistic.function: name for name, statistic in reversed(TABLE.items())}
    names = [*names.values(), "confidence_interval:gram"]
    expected = {name: [outcome(name, case) for case in cases] for name in names}
    with lowering("none"):
        for name in names:
            for case, wanted in zip(cases, expected[name], strict=True):
                found = outcome(name, case)
                assert (found is None) == (wanted is None), name
                if found is not None:
                    assert_agree(found, wanted, 1e-8)
