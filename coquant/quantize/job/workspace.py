"""Quantizes from files to files, one block in memory at a time, and resumes after a kill.

A hidden work folder beside the output holds the run's identity, the hidden states, and the
checkpoint's shards as they are finished. A stage is done once its JSON file exists.
"""

import json
import re
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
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
from coquant.checkpoint.paths import resolved
from coquant.checkpoint.publishing import clear, commit, flush, publish, staging_folder
from coquant.checkpoint.saving import closing_tensors, write_index, write_shard
from coquant.checkpoint.verifying import check_opens
from coquant.data.seq2seq import has_decoder_side
from coquant.models.install import Packed
from coquant.quantize import measurements
from coquant.quantize.budget.plan import Plan
from coquant.quantize.calibration import Calibration
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.job.processes import Team
from coquant.quantize.job.resources import check_resources
from coquant.quantize.loop import Quantizer
from coquant.quantize.loss import held_out_loss
from coquant.structure.parts import Batch
from coquant.tensor.subspace_tensor import code_version

HeldOut = Callable[[], list[Tensor] | list[Batch]]
Loss = dict[str, float] | str  # figures, or why there are none
ON_OWN_TEXT = "on_own_text"  # among the figures: whether no held-out data is behind them

_SHARD = re.compile(r"model-\d+-of-\d+\.safetensors")
_MOST_NAMED = 12


class Workspace:
    """One run's work folder. Only the team's leader writes anything but hidden states."""

    def __init__(self, output: Path, team: Team) -> None:
        self.output = resolved(output)
        self.team = team
        self.folder = staging_folder(self.output, "partial")
        self.shards = self.folder / "checkpoint"
        self.scratch = self.folder / "source"  # for weights that have to be converted
        self.may_write = self.resuming = self.overwriting = False

    def replaced(self, new: Iterable[str] = ()) -> list[Path]:
        """The files and folders that the run may remove, if it writes those names."""
        return [self.folder, *(self.output / name for name in model_files(self.output).union(new))]

    @contextmanager
    def claim(self, *, resume: bool, overwrite: bool) -> Iterator[None]:
        """Checks the output before any work, and keeps a second run out of the folder."""
        self._claim_output(resume, overwrite)
        self.team.barrier()  # everybody has looked before the leader changes anything
        lock = FileLock(self.folder / "lock", timeout=0)
        if self.team.leads:
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise FileExistsError(f"Another run is writing {self.output}.") from None
            if not resume:
                clear(self.folder, keeping=lambda name: name == "lock")
            self.shards.mkdir(exist_ok=True)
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
        run = self._read("run")
        occupied = self.output.exists() and any(p != self.folder for p in self.output.iterdir())
        self.resuming = resume
        self.overwriting = overwrite or bool(resume and run and run.get("overwrite"))
        self.may_write = self.overwriting or not occupied or bool(resume and self._read("finished"))
        if not self.may_write and not (resume and _run_in(self.output)):
            raise FileExistsError(
                f"{self.output} is not empty; choose another, or pass --overwrite."
            )
        if run and not resume and not overwrite:
            raise FileExistsError(
                f"An unfinished run waits in {self.folder}; pass --resume to continue it, or "
                "--overwrite to start again."
            )

    def carry(
        self, source: Path, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase
    ) -> set[str]:
        """Copies what makes the source work, before the work, and names what is left behind.
        Returns the names that were copied."""
        if not self.team.leads or self._read("finished"):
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
        identity = _identity(quantizer)
        digest = measurements.digest(json.dumps(identity))[:16]
        if self.resuming and self._is_published(digest) and not self._read("finished"):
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
            plan = asdict(quantizer.plan(store))
            run = {"identity": identity, "plan": plan, "overwrite": self.overwriting}
            for curvatures in self.folder.glob("curvatures-*"):
                flush(curvatures)
            self._write("run", run)
        if changed := [key for key in identity if identity[key] != run["identity"].get(key)]:
            raise ValueError(
                f"The unfinished run had a different {' and '.join(changed)}. Repeat its command, "
                "or start again with --overwrite and without --resume."
            )
        with _noting("The finished blocks are kept; the same command with --resume continues."):
            self._solve(quantizer, Plan.from_json(run["plan"]), store)
            if self.team.leads:
                self._publish(quantizer, digest)
        with _noting(f"{self.output} is whole; only its loss was not measured."):
            loss = self._finish(calibration, quantizer, held_out) if self.team.leads else ""
        self.team.barrier()
        return loss

    def _solve(self, quantizer: Quantizer, plan: Plan, store: HiddenStates) -> None:
        stages = quantizer.stages
        done = next((s for s in range(stages) if self._read(f"stage-{s}") is None), stages)
        for stage, packed in enumerate(quantizer.solve(plan, store, done), done):
            self._save_stage(stage, stages, packed)
            self.team.barrier()  # the stage is safe, so its inputs may go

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

    def _close(self, quantizer: Quantizer, digest: str) -> None:
        """Completes the stages' shards into a checkpoint."""
        model, record, stages = quantizer.model, quantizer.record(), quantizer.stages
        record["curve"] = self._read("run")["plan"]["curve"]
        merged: dict[str, Any] = {"sites": {}, "caches": {}, "checksums": {}, "files": {}}
        for stage in range(stages):
            for key, entries in self._read(f"stage-{stage}").items():
                merged[key] |= entries
        files = merged.pop("files")
        rest = closing_tensors(model, record, merged | {"run": digest})
        write_index(self.shards, files | self._write_shard(rest, stages, stages))
        write_configs(model, record["recipe"], self.shards, Origin.of_float(model).fingerprint)
        check_opens(self.shards, model)
        write_card(self.shards, count_weights(model))
        for path in self.shards.rglob("*"):
            flush(path)
        self._write("finished", {"files": sorted(names_in(self.shards))})

    def _publish(self, quantizer: Quantizer, digest: str) -> None:
        """After a kill, some of the files may have moved already."""
        if self._read("finished") is None:
            self._close(quantizer, digest)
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

    def _finish(self, calibration: Calibration, quantizer: Quantizer, held_out: HeldOut) -> Loss:
        """The checkpoint is in place, so nothing that fails from here on can lose it."""
        loss: Loss
        try:
            loss = self._measure(calibration, quantizer, held_out)
        except Exception as error:
            loss = f"measuring it failed ({type(error).__name__}: {error})"
        (self.folder / "finished.json").unlink()  # first, so that a kill leaves no half of a run
        # Windows keeps the lock while it is held; `claim` then removes the rest.
        shutil.rmtree(self.folder, ignore_errors=True)
        if isinstance(loss, dict) and is_own_card(self.output):
            figures = {name: f"{value:.6g}" for name, value in loss.items() if name != ON_OWN_TEXT}
            whose = "the model's own text, " if loss.get(ON_OWN_TEXT) else ""
            record_loss(self.output, {"data": f"{whose}held out from calibration"}, figures)
        return loss

    def _measure(self, calibration: Calibration, quantizer: Quantizer, held_out: HeldOut) -> Loss:
        runner = quantizer.runner
        if has_decoder_side(quantizer.model):
            return "it is an encoder-decoder"
        if not runner.skips:
            return "its blocks cannot run one at a time"
        windows = held_out()
        kinds = calibration.own_text.held_out() if calibration.own_text else {}
        if not windows and not kinds:
            return "calibration used all of the text"
        stages = partial(self._stage, quantizer)
        loss = held_out_loss(runner, stages, windows, self.folder, kinds, seen=quantizer.batches)
        return loss | {ON_OWN_TEXT: not windows}

    def _stage(self, quantizer: Quantizer, stage: int) -> Packed:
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

    def _read(self, name: str) -> Any:
        path = self.folder / f"{name}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def _write(self, name: str, value: object) -> None:
        if self.team.leads:
            (self.folder / "entry").write_text(json.dumps(value))
            commit(self.folder / "entry", self.folder / f"{name}.json")


def _run_in(folder: Path) -> str | None:
    return (stored_manifest(folder) or {}).get("run")


@contextmanager
def _noting(note: str) -> Iterator[None]:
    """Tells the user, with any failure or interruption, what is left of the run."""
    try:
        yield
    except BaseException as error:
        error.add_note(note)
        raise


def _is_the_users(folder: Path) -> bool:
    if folder.is_symlink() or folder.is_file():
        return True
    names = names_in(folder)
    return bool(names) and not names & {"lock", "checkpoint", "run.json"}


def count_weights(model: Any) -> int:
    ties = model.all_tied_weights_keys  # offloading has untied them
    named = model.named_parameters(remove_duplicate=False)
    return sum(p.numel() for p in {id(p): p for name, p in named if name not in ties}.values())


def _identity(quantizer: Quantizer) -> dict[str, object]:
    """Everything that the bytes of the result depend on, but for the machine."""
    return {
        "model": measurements.model_digest(quantizer.model),
        "data": measurements.digest(quantizer.batches),
        "recipe": json.loads(json.dumps(quantizer.record()["recipe"])),  # as it is read back
        "version of coquant": code_version(),
    }
