"""Takes a tiny random model of every causal language model type through quantize, generate, save
and load, at 8 bits, and writes the table of models in docs/models.md.

python -m bench.sweep [TYPE ...]   # with types, only their rows are renewed
"""

import argparse
import copy
import json
import os
import tempfile
import traceback
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import coquant  # isort: skip
import torch
import transformers
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torchao.quantization import quantize_
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from bench.lib.common import RESULTS, table
from bench.lib.provenance import COMMIT
from bench.lib.tiny_models import tiny_model

TOLERANCE = 0.1  # of each position's logits, relative to the float model's
FAILURES = ("wrong", "crashed")
RECORD = RESULTS / "sweep.json"
DOCS = Path(__file__).parents[1] / "docs/models.md"
START, END = "<!-- sweep -->", "<!-- end of sweep -->"


@dataclass
class Outcome:
    status: str  # "works", "refused", "no float model", "wrong" or "crashed"
    note: str = ""
    packed: float = 0.0  # share of the blocks' weights
    error: float = 0.0  # at the worst position
    cache: str = ""
    replayed: bool = False  # whether its decoding steps took the fast path
    commit: str = COMMIT


class Choices(TorchFunctionMode):
    """Makes a second run choose the experts and keys that the first chose. A router's near-tie
    could go either way, and would hide how close everything else is at that position."""

    def __init__(self, earlier: "Choices | None" = None) -> None:
        super().__init__()
        self.made: list[Tensor] = []
        self.replayed = None if earlier is None else iter(earlier.made)

    def __torch_function__(self, func: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func not in (torch.topk, Tensor.topk):
            return result
        if self.replayed is None:
            self.made.append(result.indices)
            return result
        dim = (kwargs or {}).get("dim", args[2] if len(args) > 2 else -1)
        indices = next(self.replayed)
        return torch.return_types.topk((args[0].gather(dim, indices), indices))


def worst_error(got: Tensor, expected: Tensor) -> float:
    errors = (got - expected).float().norm(dim=-1) / expected.float().norm(dim=-1)
    return float(errors.nan_to_num(torch.inf).max())


@torch.no_grad()
def read_and_continue(model: Any, ids: Tensor, prompt: int) -> tuple[Tensor, Any]:
    """The logits of one pass over `ids`, then those of `generate` as it is made to write all but
    the first `prompt` of them, with a padded row; and its cache."""
    mask = torch.ones_like(ids[:, :prompt])
    mask[1:, :2] = 0
    output = model.generate(
        ids[:, :prompt],
        attention_mask=mask,
        max_new_tokens=ids.shape[1] - prompt,
        prefix_allowed_tokens_fn=lambda row, written: [int(ids[row, len(written)])],
        forced_eos_token_id=None,
        do_sample=False,
        num_beams=1,
        return_dict_in_generate=True,
        output_logits=True,
    )
    whole = model(input_ids=ids, use_cache=False).logits
    return torch.cat([whole, torch.stack(output.logits, 1)], 1), output.cache


def try_type(model_type: str) -> Outcome:
    generator = torch.Generator().manual_seed(0)
    data, ids = (torch.randint(3, 190, shape, generator=generator) for shape in ((8, 48), (2, 20)))
    try:
        original = tiny_model(model_type)
        with Choices() as choices:
            expected, _ = read_and_continue(original, ids, 16)
    except Exception as error:
        return Outcome("no float model", _describe(error))
    model = copy.deepcopy(original)
    try:
        calibration = coquant.calibrate(model, data)
    except ValueError as refusal:
        is_ours = "coquant" in Path(traceback.extract_tb(refusal.__traceback__)[-1].filename).parts
        return Outcome("refused" if is_ours else "crashed", str(refusal))
    quantize_(model, coquant.coquant_config(calibration, low_bits=8, head_bits=8))
    with Choices(choices):
        got, cache = read_and_continue(model, ids, 16)
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        loaded = coquant.load(folder)
        with mock.patch.dict(os.environ, COQUANT_FAST_PATH="0"):
            eager, _ = read_and_continue(model, ids, 16)
        reopens = worst_error(read_and_continue(loaded, ids, 16)[0], eager) < 1e-5
    error, limit = worst_error(got, expected), TOLERANCE
    if error >= limit:  # a few random models magnify any noise
        with Choices(choices):
            limit = worst_error(read_and_continue(_jittered(original), ids, 16)[0], expected)
    notes = [] if reopens else ["differs after loading, or on the fast path"]
    notes += [f"1% of noise in the float weights gives {limit:.3f}"] * (error >= TOLERANCE)
    notes += filter(None, [calibration.structure.cache_obstacle])
    notes += [f"eager, because {reason}" for reason in _reasons_for_eager(loaded)]
    blocks = [model.get_submodule(block.name) for block in calibration.structure.blocks]
    return Outcome(
        "works" if reopens and error < limit else "wrong",
        "; ".join(notes),
        round(_packed_share(blocks), 3),
        round(error, 3),
        _cache_kind(cache),
        _is_replayed(loaded),
    )


def _jittered(model: nn.Module) -> nn.Module:
    """About the noise of rounding weights and activations to 8 bits."""
    model, generator = copy.deepcopy(model), torch.Generator().manual_seed(0)
    for matrix in (p for p in model.parameters() if p.dim() > 1):
        matrix.data += 0.01 * matrix.std() * torch.randn(matrix.shape, generator=generator)
    return model


def _packed_share(blocks: list[nn.Module]) -> float:
    matrices = {p for block in blocks for p in block.parameters() if p.dim() > 1}
    packed = [p for p in matrices if isinstance(p, coquant.SubspaceQuantizedTensor)]
    return sum(p.numel() for p in packed) / sum(p.numel() for p in matrices)


def _is_replayed(model: nn.Module) -> bool:
    plans = vars(model).get("coquant_plans")
    return plans is not None and bool(plans.steps)


def _reasons_for_eager(model: nn.Module) -> list[str]:
    plans = vars(model).get("coquant_plans")
    return sorted(plans.warned) if plans else []


def _cache_kind(cache: Any) -> str:
    layers = getattr(getattr(cache, "self_attention_cache", cache), "layers", [])
    keys = [getattr(layer, "keys", None) for layer in layers]
    kinds = {k.dtype == torch.uint8 for k in keys if isinstance(k, Tensor) and k.numel()}
    return "none" if not kinds else "packed" if all(kinds) else "partly" if any(kinds) else "float"


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"[:160]


def summary(outcomes: dict[str, Outcome]) -> str:
    groups: dict[str, list[str]] = {}
    for name, outcome in sorted(outcomes.items()):
        label, entry = _HEADINGS.get(outcome.status, outcome.status), f"`{name}`"
        if outcome.status == "works" and outcome.packed < 0.9:
            label, entry = "Works; under 90% packed", f"{entry} ({outcome.packed:.0%})"
        elif outcome.status == "works":
            label = f"Works; {_CACHES[outcome.cache]}"
        groups.setdefault(label, []).append(entry)
    rows = [
        {"Outcome": label, "Count": len(names), "Types": ", ".join(names)}
        for label, names in sorted(groups.items(), key=lambda group: -len(group[1]))
    ]
    running = [o for o in outcomes.values() if o.status != "no float model"]
    good = sum(o.status == "works" and o.packed >= 0.9 for o in running)
    replayed = sum(o.replayed for o in running)
    return (
        f"Of the {len(outcomes)} types that transformers lists, {len(running)} "
        f"run in float at this size, and {good} of those ({good / len(running):.0%}) work with at "
        f"least 90% of their block weights packed. The decoding steps of {replayed} types take "
        f"the fast path.\n\n{table(rows)}"
    )


_HEADINGS = {"refused": "Refused", "no float model": "Not tried: the tiny float model does not run"}
_CACHES = {
    "packed": "cache packed",
    "partly": "cache partly packed",
    "float": "cache in float",
    "none": "no cache of keys and values",
}


def read_record() -> dict[str, Outcome]:
    return {name: Outcome(**entry) for name, entry in json.loads(RECORD.read_text()).items()}


def write_record(outcomes: dict[str, Outcome]) -> None:
    entries = (f' "{name}": {json.dumps(asdict(o))}' for name, o in sorted(outcomes.items()))
    RECORD.write_text("{\n" + ",\n".join(entries) + "\n}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("types", nargs="*", metavar="TYPE")
    chosen = parser.parse_args().types
    if unknown := set(chosen) - MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.keys():
        parser.error(f"transformers lists no causal model of type {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    outcomes = read_record() if chosen and RECORD.exists() else {}
    for name in chosen or MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        try:
            outcomes[name] = try_type(name)
        except Exception as error:
            traceback.print_exc()
            outcomes[name] = Outcome("crashed", _describe(error))
        print(name, *asdict(outcomes[name]).values(), sep="\t", flush=True)
        write_record(outcomes)
    before, rest = DOCS.read_text().split(START)
    DOCS.write_text(f"{before}{START}\n{summary(outcomes)}\n{END}{rest.split(END)[1]}")
    if failed := [name for name, o in outcomes.items() if o.status in FAILURES]:
        raise SystemExit(f"Wrong or crashed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
