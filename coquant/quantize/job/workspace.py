"""A resumable run whose output is a checkpoint's folder. Each stage becomes one of its shards."""

import json
import re
import shutil
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant.checkpoint.card import is_own_card, keep_users_files, record_loss, write_card
from coquant.checkpoint.carrying import carry, left_behind, needed_files
from coquant.checkpoint.configs import stored_manifest, write_configs
from coquant.checkpoint.contents import CONFIG, companions, model_files, names_in, settings_in
from coquant.checkpoint.layout import flatten, unflatten
from coquant.checkpoint.manifest import checksums
from coquant.checkpoint.origin import Origin
from coquant.checkpoint.publishing import clear, commit, flush, publish
from coquant.checkpoint.saving import closing_tensors, write_index, write_shard
from coquant.checkpoint.verifying import check_opens
from coquant.models.install import Packed
from coquant.quantize import measurements
from coquant.quantize.budget.plan import Plan
from coquant.quantize.calibration import Calibration
from coquant.quantize.job.processes import ProcessGroup
from coquant.quantize.job.resuming import ON_OWN_TEXT, HeldOut, Loss, ResumableRun, identity_of
from coquant.quantize.quantizer import Quantizer

_SHARD = re.compile(r"model-\d+-of-\d+\.safetensors")
_MOST_NAMED = 12


class Workspace(ResumableRun[Quantizer, Plan, Packed]):
    def __init__(self, output: Path, processes: ProcessGroup) -> None:
        super().__init__(output, processes)
        self.shards = self.folder / "checkpoint"
        self.scratch = self.folder / "source"  # for weights that have to be converted
        self.may_write = False

    @property
    def digest(self) -> str:
        return measurements.digest(json.dumps(self.identity))[:16]

    def replaced(self, new: Iterable[str] = ()) -> list[Path]:
        """The files and folders that the run may remove, if it writes those names."""
        return [self.folder, *(self.output / name for name in model_files(self.output).union(new))]

    def _check_output(self) -> None:
        if self.output.exists() and not self.output.is_dir():
            raise NotADirectoryError(f"{self.output} is a file; -o needs a folder.")
        resume = self.resuming
        occupied = self.output.exists() and any(p != self.folder for p in self.output.iterdir())
        self.may_write = self.overwriting or not occupied or bool(resume and self._read("finished"))
        if not self.may_write and not (resume and _run_in(self.output)):
            raise FileExistsError(
                f"{self.output} is not empty; choose another, or pass --overwrite."
            )

    def carry(
        self, source: Path, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase
    ) -> set[str]:
        """Copies what makes the source work, before the work, and names what is left behind.
        Returns the names that were copied."""
        self.shards.mkdir(exist_ok=True)
        if not self.processes.is_main or self._read("finished"):
            return set()
        clear(self.shards, keeping=_SHARD.fullmatch)
        carry(source, needed_files(source, companions(source), model.is_remote_code()), self.shards)
        named = settings_in(self.shards / "tokenizer_config.json").get("tokenizer_class")
        if not named:  # its class followed from the model type, which is now ours
            tokenizer.save_pretrained(self.shards)
        rest = [name for name in left_behind(source, self.shards) if source / name != self.output]
        if rest:
            more = f" and {len(rest) - _MOST_NAMED} more" if rest[_MOST_NAMED:] else ""
            warnings.warn(
                "These files of the model's folder are not carried over, since no known loader "
                f"reads them: {', '.join(rest[:_MOST_NAMED])}{more}.",
                stacklevel=2,
            )
        return names_in(self.shards)

    def quantize(self, calibration: Calibration, quantizer: Quantizer, held_out: HeldOut) -> Loss:
        self.identity = identity_of(quantizer)
        if self.resuming and self._is_published(self.digest) and not self._read("finished"):
            self.processes.barrier()
            shutil.rmtree(self.folder, ignore_errors=True)
            return "an earlier run wrote the folder"
        if not self.may_write:
            raise FileExistsError(
                f"{self.output} holds a different run; pass --overwrite to replace it."
            )
        return self._run(calibration, quantizer, held_out)

    def _plan_from(self, stored: dict[str, Any]) -> Plan:
        return Plan.from_json(stored)

    def _write_stage(self, stage: int, stages: int, packed: Packed) -> dict[str, Any]:
        tensors, manifest = flatten(packed)
        files = self._write_shard(tensors, stage, stages)
        return manifest | {"files": files, "checksums": checksums(tensors)}

    def _write_shard(
        self, tensors: dict[str, torch.Tensor], stage: int, stages: int
    ) -> dict[str, str]:
        name = f"model-{stage + 1:05d}-of-{stages + 1:05d}.safetensors"
        write_shard(tensors, self.folder / "shard")
        commit(self.folder / "shard", self.shards / name)
        return dict.fromkeys(tensors, name)

    def _close(self, quantizer: Quantizer) -> None:
        """Completes the stages' shards into a checkpoint."""
        model, record, stages = quantizer.model, quantizer.record(), quantizer.stages
        record["curve"] = self._read("run")["plan"]["curve"]
        merged: dict[str, Any] = {"sites": {}, "caches": {}, "checksums": {}, "files": {}}
        for stage in range(stages):
            for key, entries in self._read(f"stage-{stage}").items():
                merged[key] |= entries
        files = merged.pop("files")
        rest = closing_tensors(model, record, merged | {"run": self.digest})
        write_index(self.shards, files | self._write_shard(rest, stages, stages))
        write_configs(model, record["recipe"], self.shards, Origin.of_float(model).fingerprint)
        check_opens(self.shards, model)
        write_card(self.shards, count_weights(model))
        for path in self.shards.rglob("*"):
            flush(path)
        self._write("finished", {"files": sorted(names_in(self.shards))})

    def _publish(self, quantizer: Quantizer) -> None:
        """After a kill, some of the files may have moved already."""
        digest = self.digest
        if self._read("finished") is None:
            self._close(quantizer)
        if self._is_published(digest) and _run_in(self.shards) != digest:
            return
        moved = set(self._read("finished")["files"]) - names_in(self.shards)
        stale = model_files(self.output) - moved
        if stale and not self.overwriting:
            raise FileExistsError(
                f"{self.output} has got {min(stale)} since the run began. Move that away, or add "
                "--overwrite."
            )
        keep_users_files(self.shards, self.output)
        publish(self.shards, self.output, stale)

    def _finish(self, loss: Loss) -> None:
        (self.folder / "finished.json").unlink()  # first, so that a kill leaves no half of a run
        super()._finish(loss)
        if isinstance(loss, dict) and is_own_card(self.output):
            figures = {name: f"{value:.6g}" for name, value in loss.items() if name != ON_OWN_TEXT}
            whose = "the model's own text, " if loss.get(ON_OWN_TEXT) else ""
            record_loss(self.output, {"data": f"{whose}held out from calibration"}, figures)

    def _read_stage(self, quantizer: Quantizer, stage: int) -> Packed:
        """Read back from its shard, so that what is measured is what was written."""
        if stage == quantizer.stages:
            return Packed()  # the ends stay in float
        manifest = self._read(f"stage-{stage}")
        tensors: dict[str, Tensor] = {}
        for file in set(manifest["files"].values()):
            tensors |= load_file(self.output / file)
        shapes = {
            name: (tensors[f"{name}.scales"].shape[1], tensors[f"{site}.site.channels"].shape[1])
            for site, entry in manifest["sites"].items()
            for name in entry["linears"]
        }
        dtype = quantizer.structure.sites[0].dtype
        return unflatten(manifest, shapes, lambda name, *_: tensors[name], dtype)

    def _is_published(self, digest: str) -> bool:
        return (self.output / CONFIG).exists() and _run_in(self.output) == digest


def _run_in(folder: Path) -> str | None:
    return (stored_manifest(folder) or {}).get("run")


def count_weights(model: Any) -> int:
    ties = model.all_tied_weights_keys  # offloading has untied them
    named = model.named_parameters(remove_duplicate=False)
    return sum(p.numel() for p in {id(p): p for name, p in named if name not in ties}.values())
