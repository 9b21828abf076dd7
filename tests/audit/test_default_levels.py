"""No default misses twice as often as its level says, or refuses what it could answer."""

import pytest

from audit.defaults import SETTINGS, TWINNED, VARYING, experiment, levels, regression


@pytest.mark.long
@pytest.mark.parametrize("study", [regression, experiment])
@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.sample("few rows*", "n far below p-*", "n far below p, unequal*", "few clusters-*")
def test_the_level_of_each_default(name, study):
    for function, level in levels(name, study).items():
        assert level.covered > 0.9 or function in (VARYING, TWINNED), (function, level)
        assert level.answered > 0.9, (function, level)
