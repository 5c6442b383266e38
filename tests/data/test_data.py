import csv
import gzip
import io
import itertools
import json

import datasets
import pytest
import torch
from data.reading import sequences

from coquant import calibrate
from coquant.data import files
from coquant.quantize.capture.moments import Moments, sink_weights
from helpers import logits, tiny, tokens

ROWS = [
    'The café said “no”, twice; then "yes".',
    "A second row,\nwith two lines €",
    "And a third one.",
]


def table(delimiter=",", blank=False):
    output = io.StringIO()
    writer = csv.writer(output, delimiter=delimiter, lineterminator="\n")
    for row in [("id", "Text"), *enumerate(ROWS)]:
        writer.writerows([[], ["", ""], row] if blank else [row])
    return output.getvalue()


CONTENTS = {
    "a.txt": "\n\n".join(ROWS) + "\n",
    "a.jsonl": "\n\n".join(
        json.dumps({"id": "x", "text": row}, ensure_ascii=False) for row in ROWS
    ),
    "lines.json": "\n".join(json.dumps({"text": row}) for row in ROWS),
    "strings.json": json.dumps([*ROWS, "", None], ensure_ascii=False, indent=1),
    "wrapped.json": json.dumps({"version": 1, "data": [{"story": row, "n": 1} for row in ROWS]}),
    "a.csv": table(),
    "blank.CSV": table(";", blank=True),
    "titled.csv": "My corpus\n# exported today\n" + table(),
    "one.csv": "text\n" + "\n".join('"' + row.replace('"', '""') + '"' for row in ROWS),
    "a.tsv": table("\t"),
}


@pytest.mark.parametrize("name", CONTENTS)
def test_files_as_people_save_them(read, tmp_path, name):
    encodings = ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    for encoding, newline in itertools.product(encodings, ("\n", "\r\n")):
        (tmp_path / name).write_text(CONTENTS[name], encoding=encoding, newline=newline)
        assert read(tmp_path / name) == "\n\n".join(ROWS), (encoding, newline)


def test_other_sources_of_text(read, tmp_path):
    dataset = datasets.Dataset.from_dict({"text": [*ROWS, " "], "label": [0, 1, 0, 1]})
    dataset.to_parquet(tmp_path / "a.PARQUET")
    (folder := tmp_path / "folder").mkdir()
    (folder / "1.txt").write_text(ROWS[0], encoding="utf-8")
    (folder / "2.jsonl.gz").write_bytes(
        gzip.compress("\n".join(map(json.dumps, ROWS[1:])).encode())
    )
    (folder / ".hidden.txt").write_text("no")
    splits = datasets.DatasetDict(train=dataset, test=dataset.select([0]))
    for data in (
        "\n\n".join(ROWS),
        ROWS,
        iter(ROWS),
        dataset,
        dataset.to_iterable_dataset(),
        splits,
        dataset.to_pandas(),
        dataset.to_pandas()["text"],
        str(tmp_path / "a.PARQUET"),
        folder,
    ):
        assert read(data) == "\n\n".join(ROWS)


def test_chats_go_through_the_template(read, tokenizer, monkeypatch):
    chat = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Yo"}]
    assert read(chat) == "user: Hi\nassistant: Yo"
    monkeypatch.setattr(
        tokenizer, "chat_template", "{% for m in messages %}[{{m.role}}]{{m.content}}{% endfor %}"
    )
    for data in (chat, [chat], [{"messages": chat, "source": "a b"}]):
        assert read(data) == "[user]Hi[assistant]Yo"


def test_an_endless_source_is_read_only_as_far_as_needed(read):
    assert len(read(itertools.repeat("some words " * 1000), samples=3, seq_len=10)) == 30


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.csv", b"question,answer\nhow so,like this\n", "columns are 'question', 'answer'"),
        ("a.csv", b"id,text\n1,fine\n2,fine\n3,one,two\n", "more cells than its header"),
        ("a.jsonl", b'{"text": "a"}\n{"text": \n', "line 2"),
        ("a.json", b"[1, 2]", "Expected texts"),
        ("a.txt", "Привет, как дела?".encode("cp1251"), "Save it as UTF-8"),
        ("a.txt", bytes(range(256)), "not a text file"),
        ("a.parquet", b"PAR1", "not a valid Parquet"),
        ("a.txt", b"\n \n", "empty"),
    ],
)
def test_bad_files_name_the_cause(read, tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)


def test_limits_and_missing_files(read, tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="no file"):
        read("missing.txt")
    monkeypatch.setattr(files, "LARGEST_JSON", 10)
    (tmp_path / "a.json").write_text(json.dumps(ROWS))
    with pytest.raises(ValueError, match="convert it to JSON lines"):
        read(tmp_path / "a.json")


def test_token_ids_are_used_as_given(llama):
    ids = tokens(40, 9)
    loader = torch.utils.data.DataLoader([{"input_ids": row} for row in ids], batch_size=7)
    for data in (ids, ids.int(), ids.numpy(), ids.tolist(), list(ids), {"input_ids": ids}, loader):
        assert sequences(llama, data) == ids.tolist()
    assert sequences(llama, ids, samples=2, seq_len=4) == ids[:2, :4].tolist()


def test_padding_on_either_side_never_enters(llama):
    ids, lengths = tokens(3, 10), torch.tensor([[10], [4], [7]])
    right = torch.arange(10) < lengths
    plain = sequences(llama, [row[keep] for row, keep in zip(ids, right, strict=True)])
    left = torch.zeros_like(ids).masked_scatter(right.flip(1), ids[right])
    assert sequences(llama, [{"input_ids": ids, "attention_mask": right}]) == plain
    assert sequences(llama, [{"input_ids": left, "attention_mask": right.flip(1).long()}]) == plain


def test_windows_are_spread_and_fit_the_positions(llama, tokenizer, text, read):
    assert read(text[:100], samples=2, seq_len=10) == text[:10] + text[50:60]
    with pytest.warns(UserWarning, match="beyond the model's positions"):
        assert {
            len(s) for s in sequences(llama, text, tokenizer=tokenizer, samples=4, seq_len=999)
        } == {256}


def test_the_model_samples_its_own_text_by_seed():
    model = tiny()
    model.model.norm.weight.data *= 8  # confident, so that its text is far from random
    own = sequences(model, None, samples=6, seq_len=12)
    assert (
        own
        == sequences(model, None, samples=6, seq_len=12)
        != sequences(model, None, samples=6, seq_len=12, seed=1)
    )
    ids = torch.tensor(own[::2])
    assert torch.nn.functional.cross_entropy(logits(model, ids)[:, 1:-1].mT, ids[:, 2:]) < 3


@pytest.mark.parametrize(
    "data, message",
    [
        ([], "empty"),
        (torch.zeros(0, 5, dtype=torch.long), "empty"),
        ({"input_ids": tokens(), "attention_mask": torch.zeros(8, 64)}, "empty"),
        (torch.tensor([[3, 211]]), "211 is outside"),
        (torch.tensor([[3, -1]]), "-1 is outside"),
        (torch.rand(2, 5), "must be integers"),
        (tokens(1, 300), "seq_len=256"),
        ("some text", "pass tokenizer="),
    ],
)
def test_bad_data(llama, data, message):
    with pytest.raises(ValueError, match=message):
        calibrate(llama, data)


def test_moments_match_one_float64_pass_despite_a_huge_mean():
    x, weights = (torch.randn(300, 500) + 1e4), torch.rand(300) + 0.1
    moments = Moments((500,), torch.device("cpu"))
    for rows, own in zip(x.split([1, 0, 99, 200]), weights.split([1, 0, 99, 200]), strict=True):
        moments.add(rows, own)
    expected = torch.cov(x.double().T, correction=0, aweights=weights.double())
    torch.testing.assert_close(moments.about(moments.mean).double(), expected, atol=3e-3, rtol=0)


def test_a_first_token_counts_for_a_twelfth_however_massive():
    x = torch.ones(2, 120, 8)
    x[1, 0] = 1000
    energy = sink_weights(x) * x.square().sum(-1)
    torch.testing.assert_close(energy[:, 0], 10 * energy[:, 1])
