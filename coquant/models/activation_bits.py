"""The activations' width is a setting of a site, on which its weight codes do not depend."""

from torch import nn

from coquant.models.install import Packed
from coquant.solver.noise import best_clip
from coquant.tensor import SiteFormat

ActivationBits = int | tuple[int, int]  # a pair is for the prompt and for the reply
ACTIVATION_BITS_RULE = "an integer from 4 to 8, or a pair of them for the prompt and the reply"


def is_activation_bits(value: object) -> bool:
    """A list counts as a pair, since JSON turns one into the other."""
    pair = value if isinstance(value, tuple | list) else (value, value)
    return len(pair) == 2 and all(type(bits) is int and 4 <= bits <= 8 for bits in pair)


def check_activation_bits(value: object) -> None:
    if not is_activation_bits(value):
        raise ValueError(f"activation_bits must be {ACTIVATION_BITS_RULE}, not {value!r}.")


def with_activation_bits(
    form: SiteFormat, width: int, bits: ActivationBits, clips: bool
) -> SiteFormat:
    """The format of a site of `width` inputs, with other grids. `clips` is the recipe's `clip`."""
    prompt, reply = (bits, bits) if isinstance(bits, int) else bits
    known = {form.reply_bits: form.reply_clip, form.low_bits: form.clip}

    def clip(code_bits: int) -> float:
        return known.get(code_bits, best_clip(width, code_bits) if clips else 1.0)

    return form._replace(
        low_bits=prompt,
        high_bits=max(form.high_bits, prompt),
        clip=clip(prompt),
        reply_bits=0 if reply == prompt else reply,
        reply_clip=1.0 if reply == prompt else clip(reply),
    )


def has_reply_bits(model: nn.Module) -> bool:
    return any(weight._format.reply_bits for weight in Packed.of(model).weights.values())


def set_activation_bits(model: nn.Module, bits: ActivationBits) -> None:
    """For every packed weight of a quantized model but its head and its embeddings."""
    record = vars(model)["coquant_record"]
    head = getattr(model, "get_output_embeddings", lambda: None)()
    in_head = set() if head is None else set(head.modules())
    for name, weight in Packed.of(model).weights.items():
        if (layer := model.get_submodule(name)) in in_head or isinstance(layer, nn.Embedding):
            continue
        clips = bool(record["recipe"].get("clip"))
        form = with_activation_bits(weight._format, weight.shape[1], bits, clips)
        if form != weight._format:
            weight.site_format = tuple(form)
            for outdated in ("predicted", "measured"):  # errors, at the old width
                record["errors"].get(form.name, {}).pop(outdated, None)
    record["recipe"] = record["recipe"] | {"activation_bits": bits}
