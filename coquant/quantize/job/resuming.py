"""Quantizes from files to files, one block in memory at a time, and resumes after a kill.

A hidden work folder beside the output holds the run's identity, the hidden states, and each stage's
weights as they are finished. A stage is done once its JSON file exists.
"""

import json
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from filelock import FileLock, Timeout
from torch import Tensor

from coquant.checkpoint.contents import names_in
from coquant.checkpoint.paths import resolved
from coquant.checkpoint.publishing import clear, commit, flush, staging_folder
from coquant.data.seq2seq import has_decoder_side
from coquant.models.install import Packed
from coquant.quantize import measurements
from coquant.quantize.calibration import Calibration
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.job.processes import ProcessGroup
from coquant.quantize.job.resources import check_resources
from coquant.quantize.loop import AnyPlan, Loop, Solved
from coquant.quantize.loss import InputRounding, held_out_loss
from coquant.structure.parts import Batch
from coquant.tensor.subspace_tensor import code_version

HeldOut = Callable[[], list[Tensor] | list[Batch]]
Loss = dict[str, float] | str  # figures, or why there are none
ON_OWN_TEXT = "on_own_text"  # among the figures: whether no held-out data is behind them

AnyLoop = TypeVar("AnyLoop", bound=Loop)


class ResumableRun(ABC, Generic[AnyLoop, AnyPlan, Solved]):
    """One run's work folder. Only rank 0 writes anything but hidden states."""

    def __init__(self, output: Path, processes: ProcessGroup) -> None:
        self.output = resolved(output)
        self.processes = processes
        self.folder = staging_folder(self.output, "partial")
        self.resuming = self.overwriting = False
        self.identity: dict[str, object] = {}  # what a run that resumes must have in common

    @abstractmethod
    def _check_output(self) -> None:
        """Refuses an output that this run may not write to."""

    @abstractmethod
    def _plan_from(self, stored: dict[str, Any]) -> AnyPlan:
        """The inverse of `asdict`."""

    @abstractmethod
    def _write_stage(self, stage: int, stages: int, solved: Solved) -> dict[str, Any]:
        """Returns what the stage's JSON file is to hold."""

    @abstractmethod
    def _publish(self, quantizer: AnyLoop) -> None:
        """Puts the output in place, once all stages are done."""

    @abstractmethod
    def _read_stage(self, quantizer: AnyLoop, stage: int) -> Packed:
        """From the output, so that what is measured is what was written."""

    def _input_rounding(self, _quantizer: AnyLoop) -> InputRounding:
        """For weights that do not round their own inputs."""
        return {}

    @contextmanager
    def claim(self, *, resume: bool, overwrite: bool) -> Iterator[None]:
        """Checks the output before any work, and keeps a second run out of the folder."""
        self._check(resume, overwrite)
        self.processes.barrier()  # everybody has looked before rank 0 changes anything
        lock = FileLock(self.folder / "lock", timeout=0)
        if self.processes.is_main:
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise FileExistsError(f"Another run is writing {self.output}.") from None
            if not resume:
                clear(self.folder, keeping=lambda name: name == "lock")
        self.processes.barrier()
        try:
            yield
        finally:
            lock.release()
            if (
                self.processes.is_main and not (self.folder / "run.json").exists()
            ):  # nothing worth keeping
                shutil.rmtree(self.folder, ignore_errors=True)

    def _check(self, resume: bool, overwrite: bool) -> None:
        if _is_the_users(self.folder):
            raise FileExistsError(
                f"The run would work in {self.folder}, which holds something else. Move that, or "
                "choose another output."
            )
        run = self._read("run")
        self.resuming = resume
        self.overwriting = overwrite or bool(resume and run and run.get("overwrite"))
        self._check_output()
        if run and not resume and not overwrite:
            raise FileExistsError(
                f"An unfinished run waits in {self.folder}; pass --resume to continue it, or "
                "--overwrite to start again."
            )

    def _run(self, calibration: Calibration, quantizer: AnyLoop, held_out: HeldOut) -> Loss:
        store, stages = HiddenStates(self.folder, durable=True), quantizer.stages
        plan = self._plan(quantizer, store)
        with _noting("The finished blocks are kept; the same command with --resume continues."):
            done = next((s for s in range(stages) if self._read(f"stage-{s}") is None), stages)
            for stage, solved in enumerate(quantizer.solve(plan, store, done), done):
                self._save_stage(stage, stages, solved)
                self.processes.barrier()  # the stage is safe, so its inputs may go
            if self.processes.is_main:
                self._publish(quantizer)
        loss: Loss = ""
        if self.processes.is_main:
            with _noting(f"{self.output} is whole; only its loss was not measured."):
                try:
                    loss = self._measure(calibration, quantizer, held_out)
                except Exception as error:  # the output is in place, and must not be lost to this
                    loss = f"measuring it failed ({type(error).__name__}: {error})"
                self._finish(loss)
        self.processes.barrier()
        return loss

    def _plan(self, quantizer: AnyLoop, store: HiddenStates) -> AnyPlan:
        run, identity = self._read("run"), self.identity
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
        return self._plan_from(run["plan"])

    def _save_stage(self, stage: int, stages: int, solved: Solved) -> None:
        if self.processes.is_main:
            entry = self._write_stage(stage, stages, solved)
            for hidden in self.folder.glob(f"hidden-{stage + 1}-*"):
                flush(hidden)
            self._write(f"stage-{stage}", entry)

    def _measure(self, calibration: Calibration, quantizer: AnyLoop, held_out: HeldOut) -> Loss:
        runner = quantizer.runner
        if has_decoder_side(quantizer.model):
            return "it is an encoder-decoder"
        if not runner.skips:
            return "its blocks cannot run one at a time"
        windows = held_out()
        kinds = calibration.own_text.held_out() if calibration.own_text else {}
        if not windows and not kinds:
            return "calibration used all of the text"
        stages = partial(self._read_stage, quantizer)
        seen, rounding = quantizer.batches, self._input_rounding(quantizer)
        loss = held_out_loss(runner, stages, windows, self.folder, kinds, seen, rounding)
        return loss | {ON_OWN_TEXT: not windows}

    def _finish(self, _loss: Loss) -> None:
        # Windows keeps the lock while it is held; `claim` then removes the rest.
        shutil.rmtree(self.folder, ignore_errors=True)

    def _read(self, name: str) -> Any:
        path = self.folder / f"{name}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def _write(self, name: str, value: object) -> None:
        if self.processes.is_main:
            (self.folder / "entry").write_text(json.dumps(value))
            commit(self.folder / "entry", self.folder / f"{name}.json")


@contextmanager
def claiming(
    runs: Sequence[ResumableRun], kept: Path | None, *, resume: bool, overwrite: bool
) -> Iterator[Path | None]:
    """Claims the outputs of one command, and yields the folder for their measurements. Unless that
    is `kept`, several runs share one in the last one's work folder, which lasts longest."""
    written = [folder for run in runs for folder in (run.output, run.folder)]
    if kept and any(map(resolved(kept).is_relative_to, written)):
        raise ValueError("The measurements are no part of a model; keep them outside the output.")
    with ExitStack() as claims:
        for run in runs:
            claims.enter_context(run.claim(resume=resume, overwrite=overwrite))
        yield kept or (runs[-1].folder / "measurements" if len(runs) > 1 else None)


def identity_of(quantizer: Loop) -> dict[str, object]:
    """Everything that the bytes of the result depend on, but for the machine."""
    return {
        "model": measurements.model_digest(quantizer.model),
        "data": measurements.digest(quantizer.batches),
        "recipe": json.loads(json.dumps(asdict(quantizer.recipe))),  # as it is read back
        "version of coquant": code_version(),
    }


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
