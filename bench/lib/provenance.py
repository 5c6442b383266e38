"""Names the code that made a result, so that nothing stored outlives that code.

python -m bench.lib.provenance   # lists the results that other code made
"""

import ast
import hashlib
import re
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[2]
_LIBRARIES = ("torch", "torchao", "transformers")
_SOURCES = (".py", ".h", ".cpp", ".def")
_DIGEST = re.compile(r'\bcode(?: |": ")([0-9a-f]{8})\b')  # in a table's text, or in a row of JSON
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)


def code_digest(*parts: str, root: Path = ROOT, libraries: tuple[str, ...] = _LIBRARIES) -> str:
    """Of these files and folders, and the versions of the libraries beneath them. Python's
    comments, docstrings and layout do not count."""
    digest = hashlib.sha256()
    for package in libraries:
        digest.update(version(package).encode())
    for part in parts:
        path = root / part
        files = [f for f in path.rglob("*") if f.suffix in _SOURCES] if path.is_dir() else [path]
        for file in sorted(files):
            digest.update(_meaning(file).encode())
    return digest.hexdigest()[:8]


def _meaning(file: Path) -> str:
    text = file.read_text(encoding="utf-8")
    if file.suffix != ".py":
        return text
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


# Both are taken as a benchmark starts, so an edit while it runs changes neither.
# The first is the same in every environment, since a table gives the versions in words.
CODE = code_digest("coquant", "passes", "bench", libraries=())
# What decides a quantized model's values and its score. The operators' meaning is their reference.
ACCURACY_CODE = code_digest(
    "coquant/cache",
    "coquant/data",
    "coquant/integrations/torchao_config.py",
    "coquant/structure",
    "coquant/evaluation/likelihood.py",
    "coquant/evaluation/tasks.py",
    "coquant/formats",
    "coquant/kernels/reference.py",
    "coquant/models",
    "coquant/quantize",
    "coquant/recipes.py",
    "coquant/solver",
    "coquant/tensor",
    "bench/lib/peers/torchao_int4.py",
    "bench/accuracy/study.py",
)


def stored(work: Path, name: str) -> Path:
    """Where today's code and libraries keep a model or a row that a later run may take up."""
    (folder := work / f"code-{CODE}-{code_digest()}").mkdir(parents=True, exist_ok=True)
    return folder / name


def outdated(results: Path) -> list[Path]:
    """The tables and records that name other code, or none."""

    def is_current(file: Path) -> bool:
        named = set(_DIGEST.findall(file.read_text(encoding="utf-8")))
        return bool(named) and named <= {CODE, ACCURACY_CODE}

    files = (file for file in results.rglob("*") if file.suffix in (".md", ".json"))
    return sorted(file for file in files if not is_current(file))


if __name__ == "__main__":
    for file in outdated(ROOT / "bench/results"):
        print(file.relative_to(ROOT))
