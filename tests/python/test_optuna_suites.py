"""Optuna's own tests of a sampler, whole."""

from functools import partial

import cokg
import pytest
from optuna.testing import pytest_samplers as suites


# With no start-up trials, the cases reach cokg's model and not only the independent sampler.
@pytest.fixture(params=[0, 10])
def sampler(request):
    return partial(cokg.optuna.Sampler, n_startup_trials=request.param)


class TestBasic(suites.BasicSamplerTestCase):
    pass


class TestRelative(suites.RelativeSamplerTestCase):
    pass


class TestMultiObjective(suites.MultiObjectiveSamplerTestCase):
    pass
