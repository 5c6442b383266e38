"""Runs the manual's examples, with a tiny model standing in for those that they name.

A command that installs, or that needs hours or vLLM, is only held to the targets, extras and
options that exist. tests/test_packaging.py and tests/serving/plugin run the like of those.
"""

import io
import json
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tomllib

import pytest
import torch
from gguf_files.converting import convert, tiny_model
from transformers import AutoTokenizer

import coquant
from coquant.cli import main
from helpers import ROOT, python
from servers import running

FIRST = [ROOT / "README.md", ROOT / "docs/command-line.md"]  # they make what other pages open
PAGES = [*FIRST, *sorted({*(ROOT / "docs").glob("*.md")} - {*FIRST})]
MODELS = r"distilbert/distilgpt2|HuggingFaceTB/[\w.-]+|\bMODEL\b"
PROGRAMS = {"coquant", "curl", "make", "pip", "python", "torchrun", "vllm", ".venv-vllm/bin/vllm"}


def blocks(page, language):
    return re.findall(rf"```(?:{language})\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(opening=""):
    """The lines of the manual's shell blocks that start so."""
    texts = (block.replace("\\\n", "") for page in PAGES for block in blocks(page, "sh|text"))
    lines = (line for text in texts for line in text.splitlines())
    return [line for line in lines if line.startswith(opening) and line[:1] not in ("", "#")]


def mentions(pattern):
    """In blocks or in running text."""
    found = [x for page in PAGES for x in re.findall(pattern, page.read_text(encoding="utf-8"))]
    assert found, pattern
    return found


@pytest.fixture(scope="module")
def model_folder(float_folder, tmp_path_factory):
    folder = shutil.copytree(float_folder, tmp_path_factory.mktemp("docs") / "model")
    template = "{% for message in messages %}{{ message.content }}\n{% endfor %}"
    AutoTokenizer.from_pretrained(folder, chat_template=template).save_pretrained(folder)
    return folder


@pytest.fixture
def localise(model_folder, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "corpus.txt").write_text(text, encoding="utf-8")
    return lambda code: re.sub(MODELS, str(model_folder), code)


@pytest.fixture
def words(localise):
    return lambda line: shlex.split(localise(line), comments=True)


@pytest.fixture
def packed(words):
    """The folder that most examples open."""
    assert main(words(next(c for c in commands("coquant quantize") if " packed " in c))[1:]) == 0


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, localise):
    torch._dynamo.reset()
    setup = [] if page == PAGES[0] else blocks(PAGES[0], "python")[:1]
    namespace = {}
    exec(localise("\n".join(setup + blocks(page, "python"))), namespace)
    assert coquant.footprint(namespace["model"]).code_bits_per_weight


def test_every_command_is_of_a_kind_that_is_tested():
    assert {line.split()[0] for line in commands()} <= PROGRAMS
    kinds = r"python (-m bench\.|-m coquant\.|exported/)"
    assert all(re.match(kinds, line) for line in commands("python"))


def has_its_own_test(line):
    return line.split()[1] in ("export", "serve") or "--tasks" in line


def test_command_examples(words, monkeypatch):
    lines = [line for line in commands("coquant ") if not has_its_own_test(line)]
    assert {"quantize", "chat", "verify", "doctor"} <= {line.split()[1] for line in lines}
    convert(tiny_model("Llama 3"), "smol-f16.gguf")
    for line in lines:
        monkeypatch.setattr("sys.stdin", io.StringIO("Hello\n"))
        assert main(words(line)[1:]) == 0, line


@pytest.mark.slow
@pytest.mark.parametrize("line", commands("coquant export"))
def test_export_examples(line, packed, words):
    assert main(words(line)[1:]) == 0
    if "--folder" in line:
        (script,) = commands("python exported/")
        assert python(*words(script)[1:]).stdout


@pytest.mark.slow
@pytest.mark.parametrize("line", [line for line in commands("coquant ") if "--tasks" in line])
def test_task_examples(line, packed, words, tmp_path):
    choices = {"text": ["yes", "no"], "label": ["A", "B"]}
    rows = {
        "piqa.jsonl": {"goal": "Why?", "sol1": "yes", "sol2": "no", "label": 0},
        "my_rows.jsonl": {"question": "Why?", "choices": choices, "answerKey": "A"},
    }
    for name, row in rows.items():
        (tmp_path / name).write_text(f"{json.dumps(row)}\n" * 2)
    assert main(words(line.replace(" piqa ", " piqa.jsonl "))[1:]) == 0


@pytest.mark.slow
def test_the_server_example(packed, words, tmp_path):
    (serve,), port = commands("coquant serve packed"), free_port()
    start = [sys.executable, "-m", *words(serve.replace("8000", port))]
    with running(start, tmp_path / "log", "Serving .* at"):
        answers = [
            subprocess.check_output([*words(line.replace("8000", port)), "--noproxy", "*"])
            for line in commands("curl localhost:8000")
        ]
    assert len(answers) == len(commands("curl")) > 0
    assert all(json.loads(answer)["choices"][0]["message"] for answer in answers)


@pytest.mark.slow
@pytest.mark.parametrize("line", commands("torchrun"))
def test_torchrun_examples(line, words):
    meeting = "--master-addr", "127.0.0.1", "--master-port", free_port()
    python("-m", "torch.distributed.run", *meeting, *words(line)[1:], GLOO_SOCKET_IFNAME="lo")
    assert main(["verify", "FOLDER"]) == 0


def test_the_targets_and_extras_exist():
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert {*mentions(r"(?m)(?:^|`)make ([\w-]+)")} <= {*targets}
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    named = ",".join(mentions(r"pip install [^\n`\[]*\[([\w,]+)\]")).split(",")
    assert {*named} <= extras["optional-dependencies"].keys()


def test_the_benchmarks_and_their_options_exist():
    for module, rest in mentions(r"python -m (bench[\w.]+)([^`\n]*)"):
        files = [module, *re.findall(r"^from (bench\S+) import", source(module), re.MULTILINE)]
        for option in re.findall(r"--[\w-]+", rest):
            assert option in re.findall(r"--[\w-]+", "".join(map(source, files))), (module, option)


def source(module):
    path = ROOT / module.replace(".", "/")
    return (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in (*coquant.__all__, *coquant.passes.__all__):
        assert re.search(rf"`(coquant\.)?{name}\b", manual), name
