import pytest

from skmc.testing import _designs, _integrators, _proposals
from tests.roster import DESIGNS, INTEGRATORS, PROPOSALS, cases


@pytest.mark.parametrize(("cls", "check"), cases(INTEGRATORS, _integrators.CHECKS))
def test_integrator(cls, check, seed):
    _integrators.check_integrator(cls(), only=[check], random_state=seed)


@pytest.mark.parametrize(("cls", "check"), cases(PROPOSALS, _proposals.CHECKS))
def test_proposal(cls, check, seed):
    _proposals.check_proposal(cls(), only=[check], random_state=seed)


@pytest.mark.parametrize(("cls", "check"), cases(DESIGNS, _designs.CHECKS))
def test_design(cls, check, seed):
    _designs.check_design(cls(), only=[check], random_state=seed)
