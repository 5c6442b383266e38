"""Names the commit and the command that made a result."""

import hashlib
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[2]
_CODE = ("coquant", "passes", "bench", ":!bench/results")
_LIBRARIES = ("torch", "torchao", "transformers")


def commit(root: Path = ROOT) -> str:
    """The last commit, followed by a digest of the code's uncommitted edits if it has any."""

    def git(*words: str) -> bytes:
        return subprocess.run(["git", *words], cwd=root, capture_output=True, check=True).stdout

    try:
        name = git("rev-parse", "--short=7", "HEAD").decode().strip()
        edits = git("diff", "HEAD", "--", *_CODE)
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
    return f"{name}+{_digest(edits)}" if edits else name


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:8]


# It is taken as a benchmark starts, so an edit during the run does not change it.
COMMIT = commit()


def command() -> str:
    """The running benchmark's command, with each absolute path cut to its last part."""
    spec = sys.modules["__main__"].__spec__
    program = ["-m", spec.name.removesuffix(".__main__")] if spec else sys.argv[:1]
    words = [*program, *sys.argv[1:]]
    return shlex.join(["python", *(Path(w).name if Path(w).is_absolute() else w for w in words)])


def stored(work: Path, name: str) -> Path:
    """Where this code and these libraries keep a model or a row that a later run may take up."""
    versions = " ".join(map(version, _LIBRARIES)).encode()
    folder = work / f"{COMMIT}-{_digest(versions)}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name
