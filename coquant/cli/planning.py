"""`coquant plan`."""

import tempfile
from argparse import Namespace
from pathlib import Path

from transformers import PreTrainedModel

from coquant.checkpoint.options import open_device
from coquant.cli.arguments import Commands, Result, add_activation_bits, positive
from coquant.cli.calibrating import CalibrationJob, add_calibration, can_be_timed, open_float_model
from coquant.formats.cache_layout import row_bytes
from coquant.quantize.budget.curve import check_exists
from coquant.quantize.budget.plan import Point, even_high
from coquant.quantize.budget.planner import cache_bits
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.job.forecast import Workload, about
from coquant.quantize.job.workspace import count_weights
from coquant.quantize.quantizer import Quantizer
from coquant.recipes import MOST_BITS, Recipe, make_recipe
from coquant.structure.parts import Structure, positions
from coquant.system.allocator import reusing_memory

_CONTEXT = 4096


def declare(commands: Commands) -> None:
    add = commands.add("plan", plan)
    add_calibration(add)
    add(
        "--context",
        type=positive,
        metavar="N",
        help=f"tokens to size the KV cache for (default: {_CONTEXT}, or all that the model takes)",
    )
    add("--seed", type=int, default=0, metavar="N", help="as for quantize")
    add_activation_bits(add)


@reusing_memory()
def plan(options: Namespace) -> Result:
    """Predict the file's size and its loss at each width, and what a run would take."""
    device = open_device(options.device)
    overrides = {"seed": options.seed, "activation_bits": options.activation_bits}
    recipe = make_recipe("default", bits=MOST_BITS, **overrides)
    with tempfile.TemporaryDirectory(prefix="coquant-", ignore_cleanup_errors=True) as folder:
        work = Path(folder)
        model, tokenizer = open_float_model(options, work / "source")
        job = CalibrationJob(options, [recipe], only_plans=True)
        calibration = job.calibrate(model, tokenizer, options.measurements, work)
        curve = Quantizer(calibration, recipe, device).plan(HiddenStates(work)).curve
    check_exists(curve)

    context = options.context or min(_CONTEXT, positions(model) or _CONTEXT)
    rows = [
        _row(point, context * _cache_row_bytes(calibration.structure, point.bits, recipe))
        for point in curve
    ]
    result = {"context": context, "sizes": rows, "seconds": None, "memory_bytes": None}
    lines = _table(rows, context, _float_bytes(model))
    if can_be_timed(options, workload := Workload.of(calibration)):
        seconds, memory = sum(workload.seconds([recipe]).values()), workload.memory()
        further = sum(workload.seconds([recipe, recipe]).values()) - seconds
        result |= {"seconds": seconds, "memory_bytes": memory}
        lines.append(
            f"On this machine a run takes about {about(seconds)} and {memory / 1e9:.1f} GB, and "
            f"each further size {about(further)}."
        )
    if options.measurements:
        lines.append("Give quantize the same --measurements, and it goes on from here.")
    return result, "\n".join(lines)


def _row(point: Point, cache: int) -> dict[str, float]:
    return {"bits": point.bits, "bytes": point.size, "kl": point.kl, "cache_bytes": cache}


def _cache_row_bytes(structure: Structure, bits_per_weight: float, recipe: Recipe) -> int:
    """For one token, in all the layers that pack their cache."""
    bits = cache_bits(bits_per_weight, recipe)
    return sum(
        layer.heads * row_bytes(width, even_high(width, recipe.high_fraction), bits)
        for layer in structure.attention
        for width in (layer.key_width, layer.value_width)
    )


def _float_bytes(model: PreTrainedModel) -> int:
    return count_weights(model) * model.dtype.itemsize


def _table(rows: list[dict[str, float]], context: int, float_bytes: int) -> list[str]:
    """Of the half bits; the JSON has the quarters too."""
    cache_title = f"Cache of {context:,} tokens, MB"
    lines = [f"--bits    File, MB  Of the float file  Predicted KL  {cache_title}"]
    for row in [row for row in rows if row["bits"] % 0.5 == 0] or rows:
        cache = f"{row['cache_bytes'] / 1e6:,.1f}" if row["cache_bytes"] else "left in float"
        lines.append(
            f"{row['bits']:>6g}{row['bytes'] / 1e6:>12,.1f}{row['bytes'] / float_bytes:>19.0%}"
            f"{row['kl']:>14.2g}{cache:>{len(cache_title) + 2}}"
        )
    return lines
