"""What the tests of the fast path share."""

from unittest import mock

import pytest

import coquant

ON_THE_FAST_PATH = [
    pytest.mark.skipif(coquant.kernels.backend() == "reference", reason="needs the C++ kernels"),
    pytest.mark.filterwarnings("error:This model decodes in eager"),
]


def eagerly():
    """transformers' own loop, and no plans."""
    return mock.patch.dict("os.environ", COQUANT_FAST_PATH="0")
