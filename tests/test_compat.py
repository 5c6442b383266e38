"""A release of torch that has moved a private name costs speed or one feature, and says which."""

import copy
import warnings

import pytest
import torch

import coquant
from coquant._compat import pytorch
from coquant.models.upcasting import upcasting
from helpers import python, tokens

SPEEDUPS = pytorch.REPLAYING, pytorch.COMPILING, pytorch.UPCASTING
IMPORT_WITHOUT = """
import pkgutil
def nothing(path): raise AttributeError(path)
pkgutil.resolve_name = nothing
import coquant, coquant.cli
coquant._compat.pytorch.core_decompositions()
"""


@pytest.fixture
def lose(monkeypatch):
    def lose(speedup):
        assert speedup.is_available
        monkeypatch.delitem(vars(speedup), "is_available")
        monkeypatch.setattr(speedup, "paths", [*speedup.paths, "torch._C:_moved"])

    return lose


def our_warnings(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = run(), run()
    return results, [text for each in caught if "has no torch._C._moved" in (text := str(each))]


def test_this_torch_has_every_name():
    assert all(speedup.paths and speedup.is_available for speedup in SPEEDUPS)


def test_the_import_needs_none_and_a_use_names_what_is_missing():
    error = python("-c", IMPORT_WITHOUT, check=False).stderr.splitlines()[-1]
    assert error.startswith("RuntimeError: coquant cannot do this, because torch 2.")
    assert "torch._decomp.core_aten_decompositions" in error


def test_decoding_without_plans(packed_llama, lose):
    expected = packed_llama.generate(tokens(1, 4), max_new_tokens=4)
    model = copy.deepcopy(packed_llama)
    lose(pytorch.REPLAYING)
    results, said = our_warnings(lambda: model.generate(tokens(1, 4), max_new_tokens=4))
    assert len(said) == 1 and all(torch.equal(result, expected) for result in results)
    assert not model.coquant_plans.steps


def test_a_python_that_hides_changes_gets_no_plans(monkeypatch):
    assert pytorch.REPLAYING.is_available
    monkeypatch.delitem(vars(pytorch.REPLAYING), "is_available")
    monkeypatch.setattr(pytorch, "dict_version", lambda _: 1)
    with pytest.warns(UserWarning, match="does not report changes"):
        assert not pytorch.REPLAYING.is_available


def test_compile_gives_the_model_itself(packed_llama, lose):
    lose(pytorch.COMPILING)
    results, said = our_warnings(lambda: coquant.compile(packed_llama))
    assert len(said) == 1 and results == (packed_llama, packed_llama)


def test_half_precision_is_left_as_it_is(lose, monkeypatch):
    monkeypatch.setattr("coquant.models.upcasting.slow_dtypes", lambda: {torch.bfloat16})
    lose(pytorch.UPCASTING)
    results, said = our_warnings(lambda: upcasting(torch.nn.Linear(2, 2).bfloat16()))
    assert len(said) == 1 and not isinstance(results[0], torch.overrides.TorchFunctionMode)
