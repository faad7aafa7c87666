"""Everything that the project shows to its users runs."""

import contextlib
import doctest
import importlib.util
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, UNOPTIMISED, python

import jaxsdp
import jaxsdp.cvxpy

HAS_TORCH = importlib.util.find_spec("torch") is not None
MODULES = [jaxsdp, jaxsdp.cvxpy, *([importlib.import_module("jaxsdp.torch")] if HAS_TORCH else [])]
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "```python" in page.read_text()
]
# These three run in test_files, test_batch and test_sharding.
EXAMPLES = [
    path
    for path in sorted(ROOT.glob("examples/**/*.py"))
    if path.stem not in ("make_samples", "distributed_training", "large_cut")
]
BRIEF = {
    "neighbourhoods": ["--methods", "dikin-newton"],
    "clustering": ["--items", 15, "--steps", 20],
    "rotations": ["--count", 500],
    "sudoku": ["--steps", 8],
}


def skip_without_torch(path):
    if "torch" in path.stem and not HAS_TORCH:
        pytest.skip("needs the extra torch")


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_docstring_example(item):
    names = {"jax": jax, "jnp": jnp, "np": np, "jaxsdp": jaxsdp}
    example = doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, 0)
    with contextlib.chdir(ROOT):
        result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_manual(page):
    skip_without_torch(page)
    with contextlib.chdir(ROOT), jax.enable_x64(False):  # as a new user has it
        exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/recipes/*.md")), ids=lambda page: page.name)
def test_a_recipe_quotes_its_script(page):
    script = (ROOT / f"examples/recipes/{page.stem}.py").read_text()
    excerpts = re.findall(r"```py\n(.*?)```", page.read_text(), re.DOTALL)
    assert excerpts and all(excerpt in script for excerpt in excerpts)


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_example(script, tmp_path):
    skip_without_torch(script)
    environment = {
        "PYTHONPATH": str(ROOT),
        "MPLBACKEND": "agg",
        **UNOPTIMISED,
    }
    result = python(script, *BRIEF.get(script.stem, []), cwd=tmp_path, variables=environment)
    assert result.returncode == 0, result.stdout + result.stderr  # each checks its own result
