import random

import pytest
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from helpers import quantized, tiny
from old_transformers import teach_the_new_name

teach_the_new_name()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    random.seed(0)


@pytest.fixture(autouse=True)
def threaded(request):
    """Where our own code shares work among threads, it is tested with more than one."""
    threads = torch.get_num_threads()
    if request.path.parent.name in ("cache", "kernels", "runtime"):
        torch.set_num_threads(max(threads, 2))
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="session")
def llama():
    """Shared between tests, which must not change it."""
    return tiny()


@pytest.fixture(scope="session")
def packed_llama(llama):
    return quantized(llama)


@pytest.fixture(scope="session")
def tokenizer():
    """One token per character, and no pad token."""
    characters = ["<unk>", "<s>", "\n", *map(chr, range(32, 127)), *"éü€“”"]
    core = Tokenizer(models.BPE({c: i for i, c in enumerate(characters)}, [], unk_token="<unk>"))
    core.pre_tokenizer, core.decoder = pre_tokenizers.Split("", "isolated"), decoders.Fuse()
    return PreTrainedTokenizerFast(tokenizer_object=core, unk_token="<unk>", eos_token="<s>")


@pytest.fixture(scope="session")
def text():
    generator = random.Random(0)
    words = ["".join(generator.choices("abcdefghijklmnopqrstuvwxyzé", k=5)) for _ in range(900)]
    return " ".join(words)


@pytest.fixture(scope="session")
def float_folder(tmp_path_factory, tokenizer, text):
    """A float model with its tokenizer, and `data.txt` beside it."""
    folder = tmp_path_factory.mktemp("float") / "model"
    tiny(num_hidden_layers=3).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    (folder.parent / "data.txt").write_text(text, encoding="utf-8")
    return folder
