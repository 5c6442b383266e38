"""Nested and delimited files give their text, or an error that names `--column`."""

import csv
import json
import random

import pytest

from coquant.data.files import read_source

pytestmark = pytest.mark.filterwarnings("error:Skipped in the data")

LONG = "A gull stood on the pier and watched the boats come in, one after another, all day long."
TITLE = "Harbour life"


def saved(folder, content):
    (folder / "a.json").write_text(json.dumps(content))
    return folder / "a.json"


@pytest.mark.parametrize(
    "row",
    [
        {"id": "doc-1", "data": {"text": LONG}},
        {"title": TITLE, "data": {"text": LONG, "kind": "a note"}},
        {"id": "0f" * 90, "source": {"story": LONG}},
        {"title": TITLE, "instructions": [{"text": LONG}]},
        {"title": TITLE, "sections": [{"content": LONG}]},
        {"body": LONG, "meta": {"title": TITLE, "text": "By a sailor"}},
        {"text": LONG, "meta": {"title": TITLE}, "tags": ["a b"]},
        {"body": LONG, "authors": [{"name": "A sailor"}]},
    ],
)
def test_nested_text_is_found(read, tmp_path, row):
    for content, count in (
        ([row] * 3, 3),
        ({"data": [row] * 3}, 3),
        ({"a": row, "b": row}, 2),
        (row, 1),
    ):
        assert read(saved(tmp_path, content)) == "\n\n".join([LONG] * count)


@pytest.mark.parametrize(
    "rows, column, count",
    [
        (
            {"data": [{"title": TITLE, "paragraphs": [{"context": LONG, "qas": []}]}] * 3},
            "paragraphs.context",
            3,
        ),
        ([{"text": TITLE, "page": {"story": LONG}}] * 3, "page.story", 3),
        ([{"id": "a1", "translation": {"en": LONG, "fr": LONG}}] * 3, "translation", 6),
        (
            [
                {"title": TITLE, "mapping": {f"k{n}": {"parts": [LONG], "by": "me"}}}
                for n in range(50)
            ],
            "mapping",
            50,
        ),
    ],
)
def test_titles_are_never_taken_for_the_text(read, tmp_path, rows, column, count):
    path = saved(tmp_path, rows)
    with pytest.raises(ValueError, match=f"not clear.*'{column}'.*--column"):
        read(path)
    assert list(read_source(str(path), column, 100, "train")) == [LONG] * count


def test_an_exported_chat_is_found_beside_its_title(read):
    row = {"name": TITLE, "chat_messages": [{"sender": "human", "text": LONG}]}
    assert read([row]) == f"user: {LONG}"
    assert read([{"from": "A sailor", "text": LONG}]) == LONG


def test_a_longer_column_that_is_left_out_is_named(read):
    with pytest.warns(UserWarning, match="column 'body', which has more text than 'text'"):
        assert read([{"text": TITLE, "body": LONG}]) == TITLE


@pytest.mark.parametrize(
    "media", [{"image": "a.png"}, {"audio": {"array": [0.5], "sampling_rate": 1}}, {"x": "b.wav"}]
)
def test_media_beside_a_text_are_counted(read, media):
    with pytest.warns(
        UserWarning, match=f"2 rows' images, sounds or videos in column '{[*media][0]}'"
    ):
        assert read([{"text": TITLE, **media}] * 2) == f"{TITLE}\n\n{TITLE}"


QUOTED = [
    '"Hello" she said to the gull',
    '"Hello she said to the gull',
    "The harbour was quiet",
    'and then she said goodbye"',
    'A plank of 5" by 2"',
    '"Yes" and "no"',
]


@pytest.mark.parametrize("name, delimiter", [("a.tsv", "\t"), ("a.csv", "\t"), ("a.csv", "|")])
@pytest.mark.parametrize("place", range(3))
def test_each_line_of_an_unquoted_table_is_a_row(tmp_path, name, delimiter, place):
    for seed in range(20):
        generator = random.Random(seed)
        texts = ["So it began"] * generator.choice([0, 300]) + generator.choices(QUOTED, k=9)
        rows = [
            ["id", "size"],
            *([str(n), generator.choice(['5"', "6"])] for n in range(len(texts))),
        ]
        for row, text in zip(rows, ["text", *texts], strict=True):
            row.insert(place, text)
        (tmp_path / name).write_text("".join(delimiter.join(row) + "\n" for row in rows))
        assert list(read_source(str(tmp_path / name), None, 100, "train")) == texts, seed


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("order", [1, -1])
def test_a_quoted_tsv_keeps_its_lines_and_tabs(tmp_path, quoting, order):
    texts = [*QUOTED, "def f():\n\treturn 1", "one\ttwo three", "two\n\nparagraphs here", LONG]
    with open(tmp_path / "a.tsv", "w", newline="") as file:
        rows = [("id", "text"), *enumerate(texts)]
        csv.writer(file, delimiter="\t", quoting=quoting).writerows(row[::order] for row in rows)
    assert list(read_source(str(tmp_path / "a.tsv"), None, 100, "train")) == texts
