import json
import shutil

import pytest
from tokenizers import Tokenizer, decoders, models

from helpers import VOCABULARY

pytest.register_assert_rewrite("servers")

TEMPLATE = (
    "{% for m in messages %}"
    "{% if m.content == 'forbidden' %}{{ raise_exception('no such talk') }}{% endif %}"
    "[{{ m.role[0] }}]{{ m.content }}\n{% endfor %}[a]"
)


@pytest.fixture(scope="session")
def chat_tokenizer(tokenizer):
    """It has a letter for every token of the tiny models, so that a reply is its own tokens."""
    letters = ["¿", "¡", *tokenizer.convert_ids_to_tokens(range(2, len(tokenizer)))]
    letters += [chr(0x400 + i) for i in range(VOCABULARY - len(letters))]
    core = Tokenizer(models.BPE({c: i for i, c in enumerate(letters)}, [], unk_token="¿"))
    core.decoder = decoders.Fuse()
    return type(tokenizer)(tokenizer_object=core, chat_template=TEMPLATE)


@pytest.fixture(scope="session")
def chat_folder(tmp_path_factory, packed_llama, chat_tokenizer):
    folder = tmp_path_factory.mktemp("chat") / "packed"
    packed_llama.save_pretrained(folder)
    chat_tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def long_folder(tmp_path_factory, chat_folder):
    """The same model with more positions, so that a reply can outlast its client."""

    def make(positions):
        folder = shutil.copytree(chat_folder, tmp_path_factory.mktemp("long") / "packed")
        config = json.loads((folder / "config.json").read_text())
        config["max_position_embeddings"] = positions
        (folder / "config.json").write_text(json.dumps(config))
        return folder

    return make


@pytest.fixture(scope="session")
def continuation(packed_llama, chat_tokenizer):
    """What a plain `generate` makes of a text or a conversation."""

    def run(prompt, count, model=packed_llama, **options):
        if not isinstance(prompt, str):
            prompt = chat_tokenizer.apply_chat_template(prompt, tokenize=False)
        ids = chat_tokenizer(prompt, return_tensors="pt").input_ids
        output = model.generate(ids, max_new_tokens=count, **options)
        return chat_tokenizer.decode(output[0, ids.shape[1] :])

    return run
