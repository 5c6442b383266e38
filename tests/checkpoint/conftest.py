import pytest


@pytest.fixture
def folder(packed_llama, tmp_path):
    packed_llama.save_pretrained(tmp_path / "model")
    return tmp_path / "model"
