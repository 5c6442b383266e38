"""Tokens to text while they are being generated, up to the first stop string.

A special token has no text, yet a stop string or a reply's delimiter may name it. Such a token
travels as a *mark*: two lone surrogates that hold its id. No decoded text contains those, so a mark
matches only itself, and nothing matches a part of its spelling.
"""

import codecs
import re
from collections.abc import Callable, Collection, Mapping, Sequence

from coquant.serving.vocabulary import Vocabulary

CONTEXT_TOKENS = 6  # a token's text depends on those just before it: spaces, and parts of a letter
MARK = re.compile("[\ud800-\udbff][\udc00-\udfff]")
_LONGEST_LETTER = 4  # bytes, and so tokens


def mark(token: int) -> str:
    return chr(0xD800 + token // 1024) + chr(0xDC00 + token % 1024)


def replace_all(replacements: Mapping[str, str]) -> Callable[[str], str]:
    """A function that replaces these texts in one pass, the longest first."""
    texts = sorted(filter(None, replacements), key=len, reverse=True)
    pattern = re.compile("|".join(map(re.escape, texts)) or "(?!)")
    return lambda text: pattern.sub(lambda found: replacements[found[0]], text)


class Detokenizer:
    """Gives each letter as soon as it is whole. `context` is what the tokens continue, so that the
    first of them keeps its space."""

    def __init__(self, vocabulary: Vocabulary, context: Sequence[int] = ()) -> None:
        self.vocabulary = vocabulary
        self.utf8 = codecs.getincrementaldecoder("utf-8")("replace")
        self.before: list[int] = []  # the last tokens that gave text
        self.pending: list[int] = []
        for token in context[-CONTEXT_TOKENS:]:
            self.feed(token)

    def feed(self, token: int) -> str:
        if token in self.vocabulary.special:
            return ""
        if (raw := self.vocabulary.raw_bytes(token)) is not None:
            text = self._take_pending() + self.utf8.decode(raw)
            self.before = [token] if raw else self.before
            return text
        text = self.utf8.decode(b"", final=True)
        self.pending.append(token)
        is_half_done = self._pending_text()[-1:] in ("", "\N{REPLACEMENT CHARACTER}")
        waits = is_half_done and len(self.pending) < _LONGEST_LETTER
        return text if waits else text + self._take_pending()

    def finish(self) -> str:
        return self.utf8.decode(b"", final=True) + self._take_pending()

    def _pending_text(self) -> str:
        decode = self.vocabulary.decode
        return decode(self.before + self.pending)[len(decode(self.before)) :]

    def _take_pending(self) -> str:
        if not self.pending:
            return ""
        text = self._pending_text()
        self.before = self.pending
        self.pending = []
        return text


class StopFilter:
    """Passes text on until a stop string, and holds back whatever might be the start of one."""

    def __init__(self, stops: Sequence[str]) -> None:
        self.stops = stops
        self.held = ""
        self.stopped = False

    def feed(self, piece: str) -> str:
        """The text that is now certain to come before any stop string."""
        if self.stopped:
            return ""
        text = self.held + piece
        # The stop that ends first wins, so that the cut does not depend on how the text arrived.
        found = [(at + len(stop), at) for stop in self.stops if (at := text.find(stop)) >= 0]
        if found:
            self.stopped = True
            self.held = ""
            return text[: min(found)[1]]
        longest = max(map(len, self.stops), default=0)
        starts = range(max(len(text) - longest, 0), len(text))
        doubtful = (at for at in starts if any(s.startswith(text[at:]) for s in self.stops))
        certain = next(doubtful, len(text))
        self.held = text[certain:]
        return text[:certain]

    def finish(self) -> str:
        rest = self.held
        self.held = ""
        return rest


class TextStream:
    """One sequence's text. Of the special tokens, those in `kept` come out as marks."""

    def __init__(
        self,
        vocabulary: Vocabulary,
        stops: Sequence[str] = (),
        context: Sequence[int] = (),
        kept: Collection[int] = (),
    ) -> None:
        self.detokenizer = Detokenizer(vocabulary, context)
        special = vocabulary.special.items()
        named = {token: text for token, text in special if any(text in stop for stop in stops)}
        with_marks = replace_all({text: mark(token) for token, text in named.items()})
        self.filter = StopFilter([*{*stops, *map(with_marks, stops)}])
        self.marked = {*named, *kept}
        self.kept = {mark(token) for token in kept}

    @property
    def stopped(self) -> bool:
        return self.filter.stopped

    def feed(self, token: int) -> str:
        if token in self.marked:
            return self._pass_on(self.detokenizer.finish() + mark(token))
        return self._pass_on(self.detokenizer.feed(token))

    def finish(self) -> str:
        """What was held back."""
        return self._pass_on(self.detokenizer.finish()) + self._shown(self.filter.finish())

    def _pass_on(self, piece: str) -> str:
        return self._shown(self.filter.feed(piece))

    def _shown(self, text: str) -> str:
        return MARK.sub(lambda found: found[0] if found[0] in self.kept else "", text)
