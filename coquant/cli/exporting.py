"""`coquant export`."""

from argparse import Namespace

from coquant.cli.arguments import Commands, Result, add_activation_bits, add_output, positive
from coquant.cli.files import check_output_file, check_output_folder
from coquant.data.batches import load_tokenizer
from coquant.exports.folder import write_folder
from coquant.exports.targets import TARGETS, write_program
from coquant.integrations.loading import load


def declare(commands: Commands) -> None:
    add = commands.add("export", export)
    add_output(add, "FILE")
    add("--target", required=True, choices=TARGETS)
    add("--cache", action="store_true", help="a decoding step with its cache, not the full pass")
    add("--folder", action="store_true", help="the step, a tokenizer and a script that generates")
    add("--keep-operators", action="store_true", help="a faster .pt2, which needs coquant to run")
    add("--max-length", type=positive, metavar="N", help="the longest input")
    add_activation_bits(add)


def export(options: Namespace) -> Result:
    """Write a quantized model for another runtime."""
    (check_output_folder if options.folder else check_output_file)(options)
    choices = {name: getattr(options, name) for name in ("keep_operators", "max_length")}
    opening = {name: getattr(options, name) for name in ("trust_remote_code", "activation_bits")}
    if options.folder:
        tokenizer = load_tokenizer(options.model, options.trust_remote_code)
        model = load(options.model, **opening)
        size = write_folder(model, tokenizer, options.output, options.target, **choices)
    else:
        model = load(options.model, **opening)
        write_program(model, options.output, options.target, cache=options.cache, **choices)
        size = options.output.stat().st_size
    result = {"output": str(options.output), "target": options.target, "bytes": size}
    return result, f"Wrote {options.output}: {size / 1e6:,.1f} MB."
