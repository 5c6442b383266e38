"""Tokenizers of the usual kinds, and tiny models that say what a test needs."""

from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from helpers import tiny

SIZE = 320  # of the models' heads, which is more than any of these tokenizers has
CHATML = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "<|im_start|>assistant{{ '\\n' }}"
)
_FIRST = ["<pad>", "<|im_start|>", "<|im_end|>"]


def _wrapped(core, special=(), added=(), template=CHATML):
    core.add_special_tokens([*_FIRST, *special])
    core.add_tokens(list(added))
    return PreTrainedTokenizerFast(
        tokenizer_object=core, pad_token=_FIRST[0], eos_token=_FIRST[2], chat_template=template
    )


def _numbered(names):
    return {name: token for token, name in enumerate([*_FIRST, *names])}


def byte_level(special=(), **settings):
    core = Tokenizer(models.BPE(_numbered(sorted(pre_tokenizers.ByteLevel.alphabet())), []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    return _wrapped(core, special, **settings)


def sentencepiece(special=(), **settings):
    """It drops a text's first space, and spells other letters in bytes."""
    names = ["▁", *"abcdefghijklmnopqrstuvwxyz", *(f"<0x{byte:02X}>" for byte in range(256))]
    core = Tokenizer(models.BPE(_numbered(names), [], byte_fallback=True))
    core.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first")
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    core.decoder = decoders.Sequence([*steps, decoders.Strip(" ", 1, 0)])
    return _wrapped(core, special, **settings)


def words():
    """Token 5 is the word w5."""
    core = Tokenizer(models.WordLevel(_numbered(f"▁w{i}" for i in range(3, SIZE)), _FIRST[0]))
    core.pre_tokenizer = pre_tokenizers.Metaspace()
    core.decoder = decoders.Metaspace()
    return _wrapped(core, template="{% for m in messages %}{{ m.content }} {% endfor %}w3")


def speaker(family="Llama 3", **settings):
    return tiny(family, **{"vocab_size": SIZE, "max_position_embeddings": 2048} | settings)


def saying(tokenizer, reply, cue="assistant\n", **settings):
    """A model that follows `cue` with `reply`. The longer a match, the larger its bias."""
    model = speaker(**settings)
    tokens = tokenizer.encode("." + cue + reply, add_special_tokens=False)
    start = len(tokenizer.encode(".", add_special_tokens=False))
    known = len(tokenizer.encode("." + cue, add_special_tokens=False))
    biases = [[tokens[start : end + 1], 50.0 * end] for end in range(known, len(tokens))]
    model.generation_config.sequence_bias = biases
    return model


def saved(folder, *things):
    for thing in things:
        thing.save_pretrained(folder)
    return folder
