import pytest
from cli.folders import QUICK, float_source, run


@pytest.fixture
def quantize(float_folder):
    """Runs the command on a little text, and returns its status."""
    data = float_folder.parent / "data.txt"
    return lambda source, output, *more: run(
        "quantize", source, "-o", output, "--data", data, *QUICK, *more
    )


@pytest.fixture
def source(tokenizer, tmp_path):
    return float_source(tmp_path / "source", tokenizer)
