"""Calibration uses the data that the user meant, says why not, or counts what it skips."""

import itertools
import json

import datasets
import pandas as pd
import pytest
import torch
from data.reading import sequences
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from coquant.data.batches import example_inputs
from coquant.data.files import read_source
from helpers import tokens

pytestmark = pytest.mark.filterwarnings("error:Skipped in the data", "error:.*look padded")

TEXTS = ["The tide is high.", "A boat left at dawn.", "Nobody saw it return."]
JOINED = "\n\n".join(TEXTS)
ROWS = [{"id": number, "text": text} for number, text in enumerate(TEXTS)]
ASK, REPLY = {"role": "user", "content": "When?"}, {"role": "assistant", "content": "Noon."}
CALL = {"role": "assistant", "tool_calls": [{"function": {"name": "tide"}}]}

IDS = tokens(4, 10)
MASK = (torch.arange(10) < torch.tensor([[10], [8], [6], [5]])).long()
PADDED, LABELS = IDS * MASK, IDS.masked_fill(MASK == 0, -100)
UNPADDED = [row[keep == 1].tolist() for row, keep in zip(IDS, MASK, strict=True)]


@pytest.mark.parametrize(
    "fields",
    [
        (PADDED, MASK),
        (MASK.bool(), PADDED),
        (PADDED, MASK.float(), LABELS),
        (PADDED, torch.zeros_like(IDS), MASK, torch.tensor([3, 0, 1, 2])),
        (PADDED, MASK * (torch.arange(10) > 2), MASK),
    ],
)
def test_masks_and_labels_are_not_tokens(llama, fields):
    rows = TensorDataset(*fields)
    loader = DataLoader(rows, batch_size=3)
    lists = [[field.tolist() for field in row] for row in rows]
    for data in (fields, list(fields), rows, loader, list(loader), lists):
        assert sequences(llama, data) == UNPADDED


def test_targets_are_not_tokens_but_other_sequences_are(llama):
    for targets in (IDS, LABELS, IDS.roll(-1, 1), torch.arange(10).expand(4, -1), IDS[:, 0]):
        assert sequences(llama, DataLoader(TensorDataset(IDS, targets), 2)) == IDS.tolist()
    for data in (tuple(IDS), IDS.split(2), [list(IDS)], [IDS[:2].tolist(), IDS[2:].tolist()]):
        assert sequences(llama, data) == IDS.tolist()
    assert sequences(llama, [IDS[0]] * 3) == [IDS[0].tolist()] * 3


def test_pairs_have_a_mask_each_and_stray_masks_are_counted(llama):
    pairs = TensorDataset(IDS.flip(0), torch.ones_like(IDS), PADDED, MASK)
    assert sorted(sequences(llama, pairs)) == sorted(IDS.tolist() + UNPADDED)
    with pytest.warns(UserWarning, match="4 masks among the token ids"):
        assert sequences(llama, iter([IDS, MASK])) == IDS.tolist()


def test_a_loader_turns_lists_inside_out(llama, read):
    table = datasets.Dataset.from_dict({"input_ids": PADDED, "attention_mask": MASK})
    for data in (DataLoader(table, 3), DataLoader(table.with_format("torch"), 3), table[:]):
        assert sequences(llama, data) == UNPADDED
    assert sequences(llama, DataLoader(IDS.tolist(), 3)) == IDS.tolist()
    for rows in (TEXTS, ROWS, [(text, 1) for text in TEXTS]):
        assert read(DataLoader(rows, 2)) == read(DataLoader(rows, 2, collate_fn=list)) == JOINED
    chats = [{"messages": [ASK, REPLY]}] * 3
    assert read(DataLoader(chats, 2)) == read(chats)


def test_padding_without_a_mask_is_pointed_out(llama):
    with pytest.warns(UserWarning, match="2 sequences look padded"):
        sequences(llama, PADDED)


class Stream(IterableDataset):
    def __init__(self, row):
        self.row, self.count = row, 0

    def __iter__(self):
        while self.count < 5000:
            self.count += 1
            yield self.row


@pytest.mark.parametrize("row", [IDS[0], {"input_ids": IDS[0]}, (IDS[0], MASK[0])])
def test_a_stream_is_read_only_as_far_as_needed(llama, row):
    assert len(sequences(llama, DataLoader(stream := Stream(row), 4))) == stream.count == 32
    assert len(example_inputs(DataLoader(Stream(row), 4), None)) == 32


def test_an_endless_source_of_nothing_ends(read, monkeypatch):
    monkeypatch.setattr("coquant.data.text.MOST_SKIPPED", 500)
    with pytest.raises(ValueError, match="empty"), pytest.warns(UserWarning, match="500 rows"):
        read(itertools.repeat({"text": None}))


def test_slices_batches_and_lists_of_files(read, tmp_path):
    table = datasets.Dataset.from_list(ROWS)
    paths = [tmp_path / f"part {number}.txt" for number in range(3)]
    for path, text in zip(paths, TEXTS, strict=True):
        path.write_text(text)
    table.to_json(tmp_path / "a.jsonl")
    with open(tmp_path / "a.jsonl") as file:
        sliced = (table[:3], table.with_format("numpy")[:], table["text"], table.iter(2))
        for data in (*sliced, {"train": table[:]}, paths, list(map(str, paths)), file):
            assert read(data) == JOINED
    assert read({"text": TEXTS[0], "tags": ["a", "b"]}) == TEXTS[0]
    for missing in ("my data/part 1.txt", "some/folder", ["a.txt", "b.txt"]):
        with pytest.raises(FileNotFoundError):
            read(missing)


def test_chats_with_tool_calls(read, tokenizer, monkeypatch, tmp_path):
    parts = {"role": "user", "content": [{"type": "text", "text": "When?"}]}
    rows = [
        {"messages": [ASK, CALL, {"role": "tool", "content": "12"}, REPLY], "tools": [{"a": 1}]}
    ]
    assert '"name": "tide"' in read(rows)
    template = (
        "{{ tools | length }}{% for m in messages %}{{ '[' + m.role + ']' + m.content }}"
        "{% if 'tool_calls' in m %}{{ m.tool_calls[0].function.name }}{% endif %}{% endfor %}"
    )
    monkeypatch.setattr(tokenizer, "chat_template", template)
    table = datasets.Dataset.from_list(rows)  # which fills in the keys that a message lacks
    pd.DataFrame(rows).to_csv(tmp_path / "a.csv")
    with_parts = [rows[0] | {"messages": [parts, *rows[0]["messages"][1:]]}]
    for data in (rows, table, table[:], table.to_pandas(), tmp_path / "a.csv", with_parts):
        assert read(data) == "1[user]When?[assistant]tide[tool]12[assistant]Noon."


def test_what_is_skipped_is_counted(llama, read):
    unusable = [None, {"id": 7}, {"text": 5}, {"id": 8, "text": ""}]
    with pytest.warns(UserWarning, match="1 rows without text; 3 rows without text in 'text'"):
        assert read(unusable + ROWS + ["", {"text": " "}]) == JOINED
    picture = {"role": "user", "content": [{"type": "image"}, {"type": "text", "text": "Hi"}]}
    with pytest.warns(UserWarning, match="1 parts of chats that are not text"):
        assert read([picture]) == "user: Hi"
    with pytest.warns(UserWarning, match="2 rows without tokens"):
        assert sequences(llama, [[], *IDS.tolist(), None]) == IDS.tolist()


def test_the_column_that_holds_the_text(read):
    assert read([row | {"conversation": "a1"} for row in ROWS]) == JOINED
    assert read([{"content": "html", "body": text} for text in TEXTS]) == JOINED
    assert read([ROWS[0], {"messages": [ASK]}]) == f"{TEXTS[0]}\n\nuser: When?"
    with pytest.raises(ValueError, match="not clear"):
        read([{"text": "web", "body": text} for text in TEXTS])
    with pytest.raises(ValueError, match="not clear"):
        read([{"title": "Two words", "body": "今天早上有一条船离开了港口"}])


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(json.dumps({"text": text}) if "json" in name else text)
    return folder


@pytest.mark.parametrize(
    "train, test",
    [
        ("data/train-00000-of-00001.jsonl", "data/test-00000-of-00001.jsonl"),
        ("train/0.txt", "Test/0.txt"),
        ("wiki.train.raw", "wiki.valid.raw"),
        ("corpus.txt", "a_test.txt"),
    ],
)
def test_a_downloaded_data_set(read, tmp_path, train, test):
    papers = {"README.md": "A card.", "LICENSE.txt": "Terms.", "dataset_infos.json": "No."}
    write(tmp_path, papers | {train: "To learn.", test: "To judge."})
    with pytest.warns(UserWarning, match="3 files that are not train data, such as LICENSE.txt"):
        assert read(tmp_path) == "To learn."
    with pytest.warns(UserWarning, match="3 files that are not test data"):
        assert list(read_source(str(tmp_path), None, 100, "test")) == ["To judge."]


def test_a_folder_of_documents_is_read_whole(read, tmp_path):
    names = ("a.txt", "notice of a storm.txt", "train times.md")
    assert read(write(tmp_path, dict(zip(names, TEXTS, strict=True)))) == JOINED


def test_a_folder_from_save_to_disk(llama, read, tmp_path):
    table = datasets.Dataset.from_list(ROWS)
    table.save_to_disk(tmp_path / "one", num_shards=2)
    datasets.load_from_disk(tmp_path / "one").map(lambda _: {"text": "From a cache."})
    assert read(tmp_path / "one") == JOINED
    datasets.DatasetDict(test=table.select([1]), train=table).save_to_disk(tmp_path / "both")
    with pytest.warns(UserWarning, match="1 files"):
        assert read(tmp_path / "both") == JOINED
    ids = datasets.Dataset.from_dict({"input_ids": PADDED, "attention_mask": MASK})
    ids.save_to_disk(tmp_path / "ids")
    assert sequences(llama, tmp_path / "ids") == UNPADDED


@pytest.mark.parametrize("suffix", [".json", ".jsonl"])
@pytest.mark.parametrize(
    "content",
    [
        json.dumps(ROWS),
        json.dumps(ROWS, indent=1),
        json.dumps(ROWS[:2]) + "\n" + json.dumps(ROWS[2:]),
        "\n".join(json.dumps(row, indent=1) for row in ROWS),
        json.dumps({"text": JOINED, "tags": ["a b", "c d"]}),
        json.dumps({"about": "Some boats", "tags": ["sea"], "data": ROWS}),
        json.dumps({"test": ["Not this."], "train": TEXTS}),
        json.dumps({"id": [0, 1, 2], "story": TEXTS}),
        pd.DataFrame(ROWS).to_json(),
    ],
)
def test_json_in_any_layout(read, tmp_path, suffix, content):
    (path := tmp_path / f"a{suffix}").write_text(content)
    assert read(path) == JOINED


def with_headers(folder, headers):
    body = [f"{number},A title,{text}" for number, text in enumerate(TEXTS)]
    (folder / "a.csv").write_text("\n".join([*headers, *body]))
    return folder / "a.csv"


@pytest.mark.parametrize(
    "headers",
    [
        ("meta,text,", "id,title,text"),
        ("meta,content,content", "id,title,text"),
        ("text,meta,data", "id,title,text"),
        ("A,B,C", "id,title,Text"),
        ("id,title,text", "int,string,string"),
        ("Exported,today", "id,title,text"),
        ("id,title,text", "id,title,text"),
    ],
)
def test_two_header_rows(read, tmp_path, headers):
    with pytest.warns(UserWarning, match="1 rows of titles or further headers"):
        assert read(with_headers(tmp_path, headers)) == JOINED


@pytest.mark.parametrize(
    "headers, message",
    [
        (("meta,text,other", "id,title,text"), "two header rows"),
        (("meta,text,", "id,title,body"), "'id', 'title', 'body'"),
        (("id,text,text",), "'text 2', 'text 3'"),
        (("version https://git-lfs.example/v1", "oid sha256:0"), "git lfs pull"),
    ],
)
def test_headers_that_leave_a_doubt(read, tmp_path, headers, message):
    with pytest.raises(ValueError, match=message):
        read(with_headers(tmp_path, headers))


def test_a_cell_that_says_text_is_no_header(read, tmp_path):
    rows = ["kind,body", *(f"text,{text}" for text in TEXTS)]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    assert read(tmp_path / "a.csv") == JOINED


def test_a_short_first_row_is_no_header(read, tmp_path):
    (tmp_path / "a.csv").write_text(f"label,review,\ngood,Great,\nbad,{TEXTS[0]},\n")
    assert read(tmp_path / "a.csv") == f"Great\n\n{TEXTS[0]}"


def test_half_an_emoji(read):
    assert read("Hi \ud83d") == "Hi <unk>"
