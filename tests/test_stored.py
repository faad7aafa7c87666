"""What users stored with a released version still opens."""

import pickle

import jax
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


def version_2(part=""):
    return pickle.loads((ROOT / f"tests/data/version_2{part}.pickle").read_bytes())


def test_version_2_problems_and_results():
    stored = version_2()
    assert_solves(stored["cones"], stored["solution"], 5 + np.e - 6)
    assert stored["lmi"].x == pytest.approx(3) and stored["lmi"].solution.differentiable
    assert jax.tree.map(np.asarray, stored["lmi"]).value == pytest.approx(3)


def test_version_2_layers():
    pytest.importorskip("cvxpy")
    stored, c = version_2("_cvxpy"), np.array([3.0, 4])
    assert stored["info"].differentiable and stored["solver"] == jaxsdp.cvxpy.JaxSDP(tol=1e-9)
    (x, multiplier), info = stored["projection"].with_info(np.array([0.5, 0.7, -1]))
    assert info.differentiable and np.append(x, multiplier) == pytest.approx([0.4, 0.6, 0, 0.2])
    X, x, p, g = stored["every cone"](np.array([[0, 1j], [-1j, 0]]), c)
    np.testing.assert_allclose(X, np.array([[1, -1j], [1j, 1]]) / 2, atol=1e-7)
    np.testing.assert_allclose([x, p], [c / 5, np.exp(c) / np.exp(c).sum()], atol=1e-7)
    assert g[2] == pytest.approx(3**0.25 * 4**0.75)
    assert stored["geometric"](4.0)[0] == pytest.approx(2)


def test_version_2_torch_layer():
    torch = pytest.importorskip("torch")
    x, _ = version_2("_torch")["projection"](torch.tensor([0.5, 0.7, -1], dtype=torch.float64))
    assert x.tolist() == pytest.approx([0.4, 0.6, 0])
