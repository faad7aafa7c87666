"""What users stored with a released version still opens."""

import pickle

import numpy as np
import pytest
from helpers import ROOT, assert_solves, python

import jaxsdp

pytestmark = pytest.mark.quick


@pytest.fixture(params=["version 1", "written again"])
def stored(request):
    objects = pickle.loads((ROOT / "tests/data/version_1.pickle").read_bytes())
    data = pickle.dumps(objects)
    assert b"jaxsdp._" not in data
    return objects if request.param == "version 1" else pickle.loads(data)


def test_an_old_pickle_may_be_the_first_to_import_jaxsdp():
    script = "import pickle; print(pickle.load(open('tests/data/version_1.pickle', 'rb'))['dense'])"
    assert python("-c", script).stdout.startswith("Problem(C=(2, 2)")


@pytest.mark.parametrize("name", ["dense", "sparse", "bcoo"])
def test_problems(stored, name):
    assert_solves(stored[name], jaxsdp.solve(stored[name]), 1)


def test_results(stored):
    solution = stored["solution"]
    assert_solves(stored["dense"], solution, 1)
    assert solution.history.value[solution.iterations] == pytest.approx(1)
    assert solution.history.gap.shape == (21,) and "OPTIMAL" in repr(solution)
    assert stored["lmi"].x == pytest.approx(3) and stored["status"] is jaxsdp.Status.STALLED
    np.testing.assert_allclose(stored["center"].X, np.diag([0.75, 0.25]), atol=1e-9)


def test_methods(stored):
    assert stored["methods"] == [
        jaxsdp.ShortStep(direction="nt"),
        jaxsdp.LongStep(sigma=0.1),
        jaxsdp.WideNeighborhood(tau1=0.25, tau2=0.2),
        jaxsdp.SelfRegular(rho=1.0),
        jaxsdp.DikinNewton(rule="theory"),
        jaxsdp.TargetFollowing(variant="large-update"),
    ]
