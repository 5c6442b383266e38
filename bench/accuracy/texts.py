"""Gathers text of several kinds: one part to tune on, and another to judge by.

    python -m bench.accuracy.texts FOLDER [--prose TUNE TEST]

It writes FOLDER/tune/KIND.txt and FOLDER/test/KIND.txt. Prose is WikiText-2's validation and test
text (Merity et al., 2016). The rest comes from Debian's packages, so this needs `apt-get` and
`dpkg-deb`; the first half of each is for tuning. Any other folder of that shape serves as well.
"""

import argparse
import gzip
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from coquant.data.files import read_source
from coquant.evaluation.likelihood import MOST_CHARACTERS, WIKITEXT

PARTS = ("tune", "test")

# The model writes the replies itself. None of these is among the cues that it calibrates on.
QUESTIONS = {
    "tune": (
        "How does a vaccine protect against a disease?",
        "Suggest a plan for learning the guitar in six months.",
        "Write a Bash script that renames every .jpeg file to .jpg.",
        "What caused the fall of the Western Roman Empire?",
        "Rewrite more formally: hey, the report's gonna be late, sorry!",
        "If 3 pens cost 2.40, how much do 7 pens cost? Show your steps.",
        "Describe an imaginary planet with two suns.",
        "Should I rent or buy a flat? Give both sides.",
    ),
    "test": (
        "Explain to a child how an aeroplane stays in the air.",
        "What should I cook for four people with rice, eggs and spinach?",
        "Write a JavaScript function that counts the words in a text.",
        "Summarise the plot of Hamlet.",
        "How is inflation measured, and why does it matter?",
        "A tank fills in 6 hours and drains in 9. How long with both open?",
        "Write a product description for a folding bicycle.",
        "My friend and I had an argument. How do I apologise?",
    ),
}


def _read(root: Path, pattern: str) -> str:
    files = sorted(root.glob(pattern))
    if not files:
        raise FileNotFoundError(f"The package holds no {pattern}.")
    contents = (
        gzip.decompress(f.read_bytes()) if f.suffix == ".gz" else f.read_bytes() for f in files
    )
    return "\n\n".join(content.decode(errors="replace") for content in contents)


def _paragraphs(text: str, marks: str, share: float) -> str:
    """Those in which at least `share` of the characters match `marks`, each on one line."""
    paragraphs = (" ".join(paragraph.split()) for paragraph in text.split("\n\n"))
    return "\n\n".join(p for p in paragraphs if len(re.findall(marks, p)) > share * len(p))


def _german(root: Path) -> str:
    quotations = _read(root, "usr/share/games/fortunes/de/zitate").replace("\n%\n", "\n\n")
    return _paragraphs(re.sub(r"(?m)\n\s+-- .*", "", quotations), r"\w", 1 / 2)


def _mathematics(root: Path) -> str:
    manual = _read(root, "usr/share/pari/doc/usersch3.tex")
    return _paragraphs(re.sub(r"(?s)\\bprog.*?@eprog", "", manual), r"\$", 1 / 25)


SOURCES: dict[str, tuple[str, Callable[[Path], str]]] = {
    "Python": ("libpython3.11-stdlib", lambda root: _read(root, "usr/lib/python3*/[a-z]*.py")),
    "C": ("libstb-dev", lambda root: _read(root, "usr/include/stb/stb_[it]*.h")),
    "German": ("fortunes-de", _german),
    "Russian": (
        "debian-faq-ru",
        lambda root: _paragraphs(_read(root, "**/debian-faq.ru.txt.gz"), "[а-я]", 1 / 2),
    ),
    "mathematics": ("pari-doc", _mathematics),
}


def from_package(package: str, extract: Callable[[Path], str]) -> tuple[str, str]:
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["apt-get", "download", package], cwd=scratch, check=True)
        subprocess.run(["dpkg-deb", "-x", *Path(scratch).glob("*.deb"), scratch], check=True)
        text = extract(Path(scratch))
    return text[: len(text) // 2], text[len(text) // 2 :]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--prose", nargs=2, default=[f"{WIKITEXT}:validation", f"{WIKITEXT}:test"])
    options = parser.parse_args()
    texts = {kind: from_package(*source) for kind, source in SOURCES.items()}
    tune, test = ("\n\n".join(read_source(s, None, MOST_CHARACTERS, "test")) for s in options.prose)
    for kind, halves in (texts | {"prose": (tune, test)}).items():
        for part, text in zip(PARTS, halves, strict=True):
            (options.folder / part).mkdir(parents=True, exist_ok=True)
            (options.folder / part / f"{kind}.txt").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
