"""The examples in the public docstrings, which are those of the API reference, give what they show."""

import doctest
import shutil
from pathlib import Path

import numpy as np
import pytest

import geometry
import moments
from tests.interface import public_names

WITH_EXAMPLES = {name: value for name, value in public_names().items() if ">>>" in (value.__doc__ or "")}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    known = {key.rpartition(".")[2]: value for key, value in public_names().items()}
    known |= {"geometry": geometry, "moments": moments, "simulate": geometry.simulate, "np": np}
    for example in doctest.DocTestFinder().find(WITH_EXAMPLES[name], name, globs=known):
        runner.run(example)
    assert runner.tries
    assert not runner.failures
