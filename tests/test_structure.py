"""The rules that the code's layout keeps."""

import ast
import re

import jax
import numpy as np
from helpers import ROOT, UNOPTIMISED, python

from benchmarks.relaxations import rotation
from jaxsdp import Problem, solve
from jaxsdp._runtime.plain import equations
from jaxsdp._runtime.target import lowering_for, own_settings

MARKS_KERNELS = True
ORDER = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
INTERNAL = re.compile(r"jaxlib|jax\.(_src|core|extend|interpreters|experimental(?!\.sparse))")


def imports():
    for path in sorted((ROOT / "jaxsdp").glob("*/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                package = path.relative_to(ROOT).parts[1]
                yield from ((package, prefix + alias.name) for alias in node.names)


def test_imports_point_down_the_manuals_table():
    own = {(user, name.split(".")[1]) for user, name in imports() if name.startswith("jaxsdp.")}
    assert own and all(ORDER.index(user) <= ORDER.index(used) for user, used in own)


def test_only_the_runtime_knows_jaxs_internals():
    assert {user for user, name in imports() if INTERNAL.match(name)} == {"_runtime"}


def test_fences_stay_in_the_runtime_and_the_linear_algebra():
    assert {user for user, name in imports() if name.endswith(".unfused")} == {
        "_runtime",
        "_linalg",
    }


def test_a_class_name_means_one_thing():
    sources = (path.read_text() for path in (ROOT / "jaxsdp").rglob("*.py"))
    names = [
        name for text in sources for name in re.findall(r"^class ([A-Z]\w+)", text, re.MULTILINE)
    ]
    assert {name for name in names if names.count(name) > 1} == {
        "CvxpyLayer"
    }  # JAX's and PyTorch's


def test_the_program_of_a_layer_does_not_grow_unseen():
    """Its first call takes as long as it is large. Lower these limits when it shrinks."""
    C, A, b = rotation(np.random.default_rng(0), 64)
    outer = jax.make_jaxpr(jax.vmap(jax.grad(lambda C: solve(Problem(C, A, b)).X[0, 1])))(C)

    def operations(call):
        with lowering_for("cpu", small=True), own_settings():
            chunk = jax.make_jaxpr(call.params["function"])(*(x.aval for x in call.invars))
        return equations(chunk.jaxpr)

    forward, backward = (operations(e) for e in outer.eqns if e.primitive.name == "jaxsdp")
    assert 0 < forward <= 12_500 and 0 < backward <= 7_200


def test_missing_internals_only_cost_speed(tmp_path):
    """So the solver runs without the rewriting of `compact.py` and `plain.py`."""
    script = """
import importlib, jax, numpy as np
present = importlib.import_module
def import_module(name, *args):
    if name.startswith(("jaxlib", "jax._src.dispatch", "jax.interpreters", "jax.experimental")):
        raise ImportError(name)
    return present(name, *args)
importlib.import_module = import_module
import jaxsdp
from jaxsdp._cli.main import main
from jaxsdp._runtime import internals
importlib.import_module = present
assert internals.prepare_lapack_call is internals.dce_jaxpr is internals.serialize is None
problem = jaxsdp.Problem(np.diag(np.arange(3.0, 23)), np.eye(20)[None], np.ones(1))
jaxsdp.write_sdpa(PATH, problem)
main(["solve", PATH, "--json"])
""".replace("PATH", repr(str(tmp_path / "p")))
    result = python(
        "-c",
        script,
        variables={"XDG_CACHE_HOME": str(tmp_path), **UNOPTIMISED},
    )
    assert re.search(r'"optimal", "objective": -(3\.0000000|2\.9999999)', result.stdout), result
