"""`push_to_hub`, with a folder in the place of the hub."""

import shutil
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
import torch
from cli.folders import OF_ANOTHER_MODEL, USERS, float_source, tree, write
from huggingface_hub import CommitOperationAdd, HfApi, ModelCard
from huggingface_hub.errors import EntryNotFoundError
from transformers import AutoModelForCausalLM

import coquant
from helpers import logits, quantized


@pytest.fixture
def repository(tmp_path, monkeypatch):
    folder = tmp_path / "repository"
    folder.mkdir()

    def commit(_api, repo_id, operations, **_):
        for operation in operations:
            path = folder / operation.path_in_repo
            if isinstance(operation, CommitOperationAdd):
                path.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(operation.path_or_fileobj, path)
            else:
                path.unlink()

    def paths_info(_api, repo_id, paths, **_):
        long_ago = SimpleNamespace(date=datetime(2001, 1, 1, tzinfo=UTC))
        return [SimpleNamespace(path=path, last_commit=long_ago) for path in paths]

    methods = {
        "create_repo": lambda _api, name, **_: SimpleNamespace(repo_id=name),
        "list_repo_files": lambda *_, **__: list(tree(folder)),
        "hf_hub_download": lambda _api, _name, file, **_: folder / file,
        "get_paths_info": paths_info,
        "create_commit": commit,
    }
    for name, method in methods.items():
        monkeypatch.setattr(HfApi, name, method)
    return folder


def test_our_card_replaces_the_one_that_came_with_a_tokenizer(
    packed_llama, tokenizer, repository, monkeypatch
):
    def no_card(*_, **__):
        raise EntryNotFoundError("README.md")

    with monkeypatch.context() as patch:
        patch.setattr(ModelCard, "load", no_card)
        tokenizer.push_to_hub("some/model")
    assert "README.md" in tree(repository)
    for tag in ("first", "a: b"):
        packed_llama.push_to_hub("some/model", tags=tag)
        card = ModelCard.load(repository / "README.md")
        assert card.data.tags == ["coquant", "quantized", tag] and "## Recipe" in card.text
    assert "tokenizer.json" in tree(repository)
    assert torch.equal(logits(coquant.load(repository)), logits(packed_llama))


def test_an_earlier_model_goes_and_a_persons_files_stay(tokenizer, repository, tmp_path):
    source = float_source(tmp_path / "source", tokenizer)
    model = quantized(AutoModelForCausalLM.from_pretrained(source), "rtn")
    write(repository, OF_ANOTHER_MODEL | USERS)
    with pytest.raises(ValueError, match="holds an adapter"):
        model.push_to_hub("some/model")
    (repository / "adapter_config.json").unlink()
    with pytest.warns(UserWarning, match="another model"):
        model.push_to_hub("some/model")
    model.save_pretrained(tmp_path / "expected")
    write(tmp_path / "expected", USERS)
    assert tree(repository) == tree(tmp_path / "expected")


def test_the_float_models_own_repository_is_refused(llama, repository, monkeypatch):
    llama.save_pretrained(repository)
    before = tree(repository)
    monkeypatch.setattr(llama, "name_or_path", "some/model")
    with pytest.raises(ValueError, match="own repository"):
        quantized(llama, "rtn").push_to_hub("some/model")
    assert tree(repository) == before
