"""Quantizes from files to files, one block in memory at a time, and resumes after a kill.

A hidden work folder beside the output holds the run's identity, the hidden states, and the
checkpoint's shards as they are finished. A stage is done once its JSON file exists.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from safetensors.torch import load_file
from torch import Tensor
from transformers import PreTrainedTokenizerBase

from coquant.checkpoint.card import CARD, with_loss, write_card
from coquant.checkpoint.configs import stored_manifest, write_configs
from coquant.checkpoint.contents import model_files, names_in
from coquant.checkpoint.layout import flatten, unflatten
from coquant.checkpoint.manifest import checksums
from coquant.checkpoint.paths import resolved
from coquant.checkpoint.publishing import commit, flush, publish
from coquant.checkpoint.saving import closing_tensors, staging_folder, write_index, write_shard
from coquant.checkpoint.verifying import check_opens
from coquant.data.seq2seq import has_decoder_side
from coquant.models.install import Packed
from coquant.models.offload import stored
from coquant.quantize.budget.plan import Plan
from coquant.quantize.calibration import Calibration
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.job.processes import Team
from coquant.quantize.job.resources import check_resources
from coquant.quantize.loop import Quantizer
from coquant.quantize.loss import held_out_loss
from coquant.tensor.subspace_tensor import code_version

Loss = dict[str, float] | str  # figures, or why there are none


class Workspace:
    """One run's work folder. Only the team's leader writes anything but hidden states."""

    def __init__(self, output: Path, team: Team) -> None:
        self.output, self.team = resolved(output), team
        self.folder = staging_folder(self.output, "partial")
        self.shards = self.folder / "checkpoint"
        self.may_write = self.resuming = False

    def replaced(self) -> list[Path]:
        """The files and folders that the run may remove."""
        return [self.folder, *(self.output / name for name in model_files(self.output))]

    @contextmanager
    def claim(self, *, resume: bool, overwrite: bool) -> Iterator[None]:
        """Checks the output before any work, and keeps a second run out of the folder."""
        self._claim_output(resume, overwrite)
        self.team.barrier()  # everybody has looked before the leader changes anything
        lock = FileLock(self.folder / "lock", timeout=0)
        if self.team.leads:
            self.shards.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise FileExistsError(f"Another run is writing {self.output}.") from None
            if not resume:
                for path in self.folder.rglob("*"):
                    if path.is_file() and path.name != "lock":
                        path.unlink()
        self.team.barrier()
        try:
            yield
        finally:
            lock.release()
            if self.team.leads and not (self.folder / "run.json").exists():  # nothing worth keeping
                shutil.rmtree(self.folder, ignore_errors=True)

    def _claim_output(self, resume: bool, overwrite: bool) -> None:
        if self.output.exists() and not self.output.is_dir():
            raise NotADirectoryError(f"{self.output} is a file; -o needs a folder.")
        if _is_the_users(self.folder):
            raise FileExistsError(
                f"The run would work in {self.folder}, which holds something else. Move that, or "
                "choose another output."
            )
        unfinished = (self.folder / "run.json").exists()
        occupied = self.output.exists() and any(p != self.folder for p in self.output.iterdir())
        maybe_ours = resume and (self._read("finished") or self._published_run())
        self.may_write = overwrite or not occupied or bool(resume and self._read("finished"))
        self.resuming = resume
        if not self.may_write and not maybe_ours:
            raise FileExistsError(
                f"{self.output} is not empty; choose another, or pass --overwrite."
            )
        if unfinished and not resume and not overwrite:
            raise FileExistsError(
                f"An unfinished run waits in {self.folder}; pass --resume to continue it, or "
                "--overwrite to start again."
            )

    def quantize(
        self,
        calibration: Calibration,
        quantizer: Quantizer,
        tokenizer: PreTrainedTokenizerBase,
        held_out: Callable[[], list[Tensor]],
    ) -> Loss:
        identity = _identity(calibration, quantizer)
        digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]
        if self.resuming and self._published_run() == digest:  # killed while tidying up
            self.team.barrier()
            shutil.rmtree(self.folder, ignore_errors=True)
            return "an earlier run wrote the folder"
        if not self.may_write:
            raise FileExistsError(
                f"{self.output} holds a different run; pass --overwrite to replace it."
            )
        store = HiddenStates(self.folder, durable=True)
        run = self._read("run")
        if run is None:
            check_resources(quantizer, self.folder, streaming=True)
            run = {"identity": identity, "plan": asdict(quantizer.plan(store))}
            for curvatures in self.folder.glob("curvatures-*"):
                flush(curvatures)
            self._write("run", run)
        if changed := [key for key in identity if identity[key] != run["identity"].get(key)]:
            raise ValueError(
                f"The unfinished run had a different {' and '.join(changed)}. Repeat its command, "
                "or start again with --overwrite and without --resume."
            )
        plan = Plan.from_json(run["plan"])
        done = next(
            (s for s in range(quantizer.stages) if self._read(f"stage-{s}") is None),
            quantizer.stages,
        )
        for stage, packed in enumerate(quantizer.solve(plan, store, done), done):
            self._save_stage(stage, quantizer.stages, packed)
            self.team.barrier()  # the stage is safe, so its inputs may go
        loss = self._finish(quantizer, tokenizer, digest, held_out) if self.team.leads else ""
        self.team.barrier()
        return loss

    def _save_stage(self, stage: int, stages: int, packed: Packed) -> None:
        if self.team.leads:
            tensors, manifest = flatten(packed)
            files = self._write_shard(tensors, stage, stages)
            for hidden in self.folder.glob(f"hidden-{stage + 1}-*"):
                flush(hidden)
            self._write(
                f"stage-{stage}", manifest | {"files": files, "checksums": checksums(tensors)}
            )

    def _write_shard(
        self, tensors: dict[str, torch.Tensor], stage: int, stages: int
    ) -> dict[str, str]:
        name = f"model-{stage + 1:05d}-of-{stages + 1:05d}.safetensors"
        write_shard(tensors, self.folder / "shard")
        commit(self.folder / "shard", self.shards / name)
        return dict.fromkeys(tensors, name)

    def _finish(
        self,
        quantizer: Quantizer,
        tokenizer: PreTrainedTokenizerBase,
        digest: str,
        held_out: Callable[[], list[Tensor]],
    ) -> Loss:
        if self._read("finished") is None:
            model, record, stages = quantizer.model, quantizer.record(), quantizer.stages
            merged: dict[str, Any] = {"sites": {}, "caches": {}, "checksums": {}, "files": {}}
            for stage in range(stages):
                for key, entries in self._read(f"stage-{stage}").items():
                    merged[key] |= entries
            files = merged.pop("files")
            rest = closing_tensors(model, record, merged | {"run": digest})
            write_index(self.shards, files | self._write_shard(rest, stages, stages))
            write_configs(model, record["recipe"], self.shards)
            tokenizer.save_pretrained(self.shards)
            check_opens(self.shards, model)
            write_card(self.shards, count_weights(model))
            if isinstance(loss := self._measure(quantizer, held_out), dict):
                figures = {name: f"{value:.6g}" for name, value in loss.items()}
                card = with_loss(self.shards, {"data": "held out from calibration"}, figures)
                (self.shards / CARD).write_bytes(card)
            self._write("finished", {"loss": loss})
        loss = self._read("finished")["loss"]
        publish(self.shards, self.output)
        # Windows keeps the lock while it is held; `claim` then removes the rest.
        shutil.rmtree(self.folder, ignore_errors=True)
        return loss

    def _measure(self, quantizer: Quantizer, held_out: Callable[[], list[Tensor]]) -> Loss:
        runner = quantizer.runner
        if not runner.structure.head or has_decoder_side(quantizer.model):
            return "it is no causal language model"
        if not runner.skips:
            return "its blocks cannot run one at a time"
        if not (windows := held_out()):
            return "calibration used all of the text"
        return held_out_loss(runner, partial(self._stage, quantizer), windows, self.folder)

    def _stage(self, quantizer: Quantizer, stage: int) -> Packed:
        """Read back from its shard, so that what is measured is what was written."""
        if stage == quantizer.stages:
            return Packed()  # the ends stay in float
        manifest = self._read(f"stage-{stage}")
        tensors: dict[str, Tensor] = {}
        for file in set(manifest["files"].values()):
            tensors |= load_file(self.shards / file)
        shapes = {
            name: (tensors[f"{name}.scales"].shape[1], tensors[f"{site}.site.channels"].shape[1])
            for site, entry in manifest["sites"].items()
            for name in entry["linears"]
        }
        dtype = quantizer.structure.sites[0].dtype
        return unflatten(manifest, shapes, lambda name, *_: tensors[name], dtype)

    def _published_run(self) -> str | None:
        return (stored_manifest(self.output) or {}).get("run")

    def _read(self, name: str) -> Any:
        path = self.folder / f"{name}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def _write(self, name: str, value: object) -> None:
        if self.team.leads:
            (self.folder / "entry").write_text(json.dumps(value))
            commit(self.folder / "entry", self.folder / f"{name}.json")


def _is_the_users(folder: Path) -> bool:
    if folder.is_symlink() or folder.is_file():
        return True
    names = names_in(folder)
    return bool(names) and not names & {"lock", "checkpoint", "run.json"}


def count_weights(model: Any) -> int:
    ties = model.all_tied_weights_keys  # offloading has untied them
    named = model.named_parameters(remove_duplicate=False)
    return sum(p.numel() for p in {id(p): p for name, p in named if name not in ties}.values())


def _identity(calibration: Calibration, quantizer: Quantizer) -> dict[str, object]:
    """Everything that the bytes of the result depend on, but for the machine."""
    model: Any = calibration.model
    weights, tokens = hashlib.sha256(model.config.to_json_string().encode()), hashlib.sha256()
    for module in model.modules():
        for name, _ in module.named_parameters(recurse=False):
            weights.update(stored(module, name).cpu().flatten().view(torch.uint8).numpy().data)
    for batch in calibration.batches:
        tokens.update(str(batch.kwargs["input_ids"].tolist()).encode())
    return {
        "model": weights.hexdigest(),
        "data": tokens.hexdigest(),
        "recipe": json.loads(json.dumps(quantizer.record()["recipe"])),  # as it is read back
        "version of coquant": code_version(),
    }
