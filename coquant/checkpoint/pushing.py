"""Uploads a quantized model to the hub, by the same rules as a save into a folder."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from huggingface_hub import (
    CommitInfo,
    CommitOperation,
    CommitOperationAdd,
    CommitOperationDelete,
    HfApi,
    ModelCard,
    ModelCardData,
)
from huggingface_hub.errors import HfHubHTTPError, RepositoryNotFoundError, RevisionNotFoundError
from transformers import PreTrainedModel

from coquant.checkpoint.adapters import check_adapter
from coquant.checkpoint.card import CARD, add_tags, keep_users_files
from coquant.checkpoint.contents import model_files, weight_files
from coquant.checkpoint.hub import mirror
from coquant.checkpoint.saving import holds_floats, origin_of, stage

# transformers fills the hub's template with this when it uploads a tokenizer.
_STOCK_DESCRIPTION = (
    "This is the model card of a 🤗 transformers model that has been pushed on the Hub. This model "
    "card has been automatically generated."
)


def push_to_hub(
    model: PreTrainedModel,
    repo_id: str,
    *,
    commit_message: str | None = None,
    commit_description: str | None = None,
    private: bool | None = None,
    token: bool | str | None = None,
    revision: str | None = None,
    create_pr: bool = False,
    max_shard_size: int | str | None = "2GB",
    tags: Sequence[str] | str | None = None,
) -> CommitInfo:
    """Stands in for transformers' own, which replaces our card and leaves old weights behind."""
    api = HfApi()
    repo_id = api.create_repo(repo_id, private=private, token=token, exist_ok=True).repo_id
    tags = [*(model.model_tags or ()), *([tags] if isinstance(tags, str) else tags or ())]
    with tempfile.TemporaryDirectory() as work:
        staged, remote = Path(work, "staged"), Path(work, "remote")
        staged.mkdir()
        files = _mirror_repository(api, repo_id, revision, token, remote)
        if revision in (None, "main") and not create_pr:
            _check_not_the_source(model, repo_id, remote)
        check_adapter(model, remote)
        stale = stage(model, staged, remote, max_shard_size or "2GB")
        _choose_card(staged, remote, list(dict.fromkeys(tags)))
        new = {p.relative_to(staged).as_posix(): p for p in staged.rglob("*") if p.is_file()}
        going = [file for file in files if file.partition("/")[0] in stale and file not in new]
        operations: list[CommitOperation] = [
            *(CommitOperationAdd(name, str(path)) for name, path in sorted(new.items())),
            *(CommitOperationDelete(file) for file in going),
        ]
        if revision is not None and not revision.startswith("refs/pr"):
            _create_branch(api, repo_id, revision, token, create_pr)
        return api.create_commit(
            repo_id=repo_id,
            operations=operations,
            commit_message=commit_message or f"Upload {type(model).__name__}",
            commit_description=commit_description,
            token=token,
            revision=revision,
            create_pr=create_pr,
        )


def _mirror_repository(
    api: HfApi, repo_id: str, revision: str | None, token: bool | str | None, folder: Path
) -> list[str]:
    """Gives `folder` the repository's names and dates, and the text of its card and its configs."""
    try:
        files = api.list_repo_files(repo_id, revision=revision, token=token)
    except (RepositoryNotFoundError, RevisionNotFoundError):  # a new branch starts from the main
        return _mirror_repository(api, repo_id, None, token, folder) if revision else []

    def get(file: str) -> str:
        cache = folder.with_name("cache")
        path = api.hf_hub_download(repo_id, file, revision=revision, token=token, cache_dir=cache)
        return str(path)

    def texts(folder: Path) -> set[str]:
        return {CARD, *(name for name in model_files(folder) if name.endswith((".json", ".py")))}

    mirror(folder, files, texts, get)
    if weight_files(folder):  # the dates tell whose the tokenizer is
        names = sorted(model_files(folder))
        entries = api.get_paths_info(repo_id, names, expand=True, revision=revision, token=token)
        for entry in entries:
            if entry.last_commit is not None:
                os.utime(folder / entry.path, (entry.last_commit.date.timestamp(),) * 2)
    return files


def _check_not_the_source(model: PreTrainedModel, repo_id: str, remote: Path) -> None:
    if origin_of(model).name.lower() == repo_id.lower() and holds_floats(remote):
        raise ValueError(
            f"{repo_id} is the float model's own repository. To keep the original, choose another, "
            "or name a branch as the revision."
        )


def _choose_card(staged: Path, remote: Path, tags: list[str]) -> None:
    """Ours, unless a person wrote the repository's. That one only gets the tags."""
    add_tags(staged, tags)
    if (remote / CARD).exists() and _is_stock(remote / CARD):
        (remote / CARD).unlink()
    keep_users_files(staged, remote)
    if tags and not (staged / CARD).exists():
        card = ModelCard.load(remote / CARD)
        card.data.tags = list(dict.fromkeys([*(card.data.tags or ()), *tags]))
        card.save(staged / CARD)


def _is_stock(card: Path) -> bool:
    stock = ModelCard.from_template(ModelCardData(), model_description=_STOCK_DESCRIPTION)
    return card.read_text("utf-8", "replace").strip().endswith(stock.text.strip())


def _create_branch(
    api: HfApi, repo_id: str, branch: str, token: bool | str | None, create_pr: bool
) -> None:
    try:
        api.create_branch(repo_id=repo_id, branch=branch, token=token, exist_ok=True)
    except HfHubHTTPError as error:
        if not (create_pr and error.response.status_code == 403):  # anybody may propose a change
            raise
