import pytest
from markdown_it import MarkdownIt

from coquant.checkpoint import card
from helpers import quantized


def test_the_card_gives_the_recipe_and_the_size_and_follows_a_new_save(folder, llama):
    readme = folder / "README.md"
    assert "name: `default`" in readme.read_text()
    readme.write_bytes(readme.read_bytes().replace(b"\n", b"\r\n"))  # as git may
    quantized(llama, "rtn", low_bits=6, head_bits=None).save_pretrained(folder)
    text, size = readme.read_text(), (folder / "model.safetensors").stat().st_size
    assert "name: `rtn`" in text and "low_bits: `6`" in text and "(head_bits=None)" in text
    assert f"{size:,} bytes" in text and f"{llama.num_parameters():,} weights" in text
    assert f"{8 * size / llama.num_parameters():.2f} bits" in text
    assert "## Measured loss\n\nNone." in text


@pytest.mark.parametrize(
    "edit",
    [
        lambda _: b"",
        lambda _: "Mine, in Latin-1: é".encode("latin-1"),
        lambda text: text + b"A last word.\n",
        lambda text: text.replace(b"- quantized\n", b"- quantized\nlicense: mit\n"),
    ],
)
def test_a_readme_that_a_person_touched_stays(folder, packed_llama, edit):
    readme = folder / "README.md"
    readme.write_bytes(own := edit(readme.read_bytes()))
    packed_llama.save_pretrained(folder)
    assert readme.read_bytes() == own


def test_names_stay_text(folder):
    for name in ("<b>bold</b>", "`` `[a](b)", "*a*\n\n# Title", "a`", "\udcff|"):
        text = card.with_loss(folder, {"data": name}, {}).decode()
        blocks = MarkdownIt().parse(text.partition("## Measured loss")[2])
        (line,) = (block.children for block in blocks if block.type == "inline")
        shown = name.replace("\n", r"\n").replace("\udcff", r"\udcff")
        assert [(part.type, part.content) for part in line] == [
            ("code_inline", "data"),
            ("text", ": "),
            ("code_inline", shown),
        ]
