"""Names the code that made a result, so that nothing stored outlives that code."""

import ast
import hashlib
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[1]
_SOURCES = (".py", ".h", ".cpp", ".def")
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)


def code_digest(*parts: str, root: Path = ROOT) -> str:
    """Of these files and folders, and the versions of the libraries beneath them. Python's
    comments, docstrings and layout do not count."""
    digest = hashlib.sha256()
    for package in ("torch", "torchao", "transformers"):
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
CODE = code_digest("coquant", "passes", "bench")
# What decides a quantized model's values and its score. The operators' meaning is their reference.
ACCURACY_CODE = code_digest(
    "coquant/attention",
    "coquant/calibration",
    "coquant/config.py",
    "coquant/discovery",
    "coquant/evaluation/likelihood.py",
    "coquant/evaluation/tasks.py",
    "coquant/formats",
    "coquant/kernels/reference.py",
    "coquant/models",
    "coquant/pipeline",
    "coquant/recipes.py",
    "coquant/solver",
    "coquant/tensor",
    "bench/peers.py",
    "bench/study.py",
)


def stored(work: Path, name: str) -> Path:
    """Where today's code keeps a model or a row that a later run may take up."""
    (folder := work / f"code-{CODE}").mkdir(parents=True, exist_ok=True)
    return folder / name
