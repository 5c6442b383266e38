"""What `quantize` says of each output at its end."""

import math
import shlex
from argparse import Namespace
from pathlib import Path

from coquant.checkpoint.paths import resolved
from coquant.checkpoint.shards import Shards
from coquant.evaluation.agreement import describe_encoder
from coquant.evaluation.likelihood import KL_ON
from coquant.quantize.job.resuming import ON_OWN_TEXT, Loss


def summary(
    options: Namespace, output: Path, weights: int, loss: Loss
) -> tuple[dict[str, object], str]:
    is_file = resolved(output).is_file()
    size = output.stat().st_size if is_file else Shards.of_folder(resolved(output)).size
    bits = 8 * size / weights
    result = {"output": str(output), "bytes": size, "bits_per_weight": bits}
    wrote = f"Wrote {output}: {size / 1e6:,.1f} MB, {bits:.2f} bits per weight."
    if not isinstance(loss, str):
        lines = [wrote, _describe_loss(loss)]
        if loss.get("kl", 0) > vars(options).get("kl", math.inf):
            lines.append("That is above --kl, which goes by the prediction; lower it to be safe.")
        return result | {"held_out": loss}, "\n".join(lines)
    text = f"{wrote}\nThe loss was not measured, since {loss}."
    if is_file:
        return result | {"held_out": None}, f"{text} llama-perplexity --kl-divergence measures it."
    words = ["coquant", "eval", str(output), "--against", options.model]
    words += ["--trust-remote-code"] if options.trust_remote_code else []
    text += f" With other text, this measures it: {shlex.join(words)} --data FILE"
    return result | {"held_out": None}, text


def _describe_loss(loss: dict[str, float]) -> str:
    if "texts" in loss:
        return describe_encoder(loss)
    error = f" ± {loss['kl_stderr']:.2g}" if "kl_stderr" in loss else ""
    whose = " that the model wrote" if loss[ON_OWN_TEXT] else ""
    text = (
        f"On {loss['tokens']:,} held-out tokens{whose}: KL {loss['kl']:.4f}{error} nats from the "
        f"float model, and the same top token {loss['top_agreement']:.0%} of the time."
    )
    kinds = [f"{k.removeprefix(KL_ON)} {kl:.3f}" for k, kl in loss.items() if k.startswith(KL_ON)]
    return f"{text}\nKL on text that the model wrote: {', '.join(kinds)}." if kinds else text
