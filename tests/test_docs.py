"""Runs the manual's examples, with a tiny model standing in for the one that they name."""

import re
import shlex

import pytest
import torch

import coquant
from coquant.cli import main
from coquant.cli.arguments import parser
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def localise(float_folder, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "corpus.txt").write_text(text, encoding="utf-8")
    return lambda code: code.replace("distilbert/distilgpt2", str(float_folder))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, localise):
    torch._dynamo.reset()
    setup = [] if page == PAGES[0] else blocks(PAGES[0], "python")[:1]
    namespace = {}
    exec(localise("\n".join(setup + blocks(page, "python"))), namespace)
    assert coquant.footprint(namespace["model"]).code_bits_per_weight


def test_command_examples(localise):
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(localise(line), comments=True)[1:]
        for line in lines
        if line.startswith("coquant ")
    ]
    assert {command[0] for command in commands} == {
        "quantize",
        "generate",
        "eval",
        "report",
        "export",
        "doctor",
    }
    for command in commands:
        parser().parse_args(command)
        if command[0] != "export" and "--tasks" not in command:  # slow, or needs the hub's data
            assert main(command) == 0, command


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in (*coquant.__all__, *coquant.passes.__all__):
        assert re.search(rf"`(coquant\.)?{name}\b", manual), name
