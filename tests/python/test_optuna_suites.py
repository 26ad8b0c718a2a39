"""Optuna's own tests of a sampler, whole."""

from functools import partial

import cokg
import pytest
from optuna.testing import pytest_samplers as suites


class WithCokg:
    # With no start-up trials, the cases reach cokg's model and not only the independent sampler.
    @pytest.fixture
    def sampler(self):
        return partial(cokg.optuna.Sampler, n_startup_trials=0)


class TestBasic(WithCokg, suites.BasicSamplerTestCase):
    pass


class TestRelative(WithCokg, suites.RelativeSamplerTestCase):
    pass


class TestMultiObjective(WithCokg, suites.MultiObjectiveSamplerTestCase):
    pass
