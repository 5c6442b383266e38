"""What each token of a tokenizer spells."""

import re
from collections.abc import Sequence

from transformers import PreTrainedTokenizerBase

SLICE = 2**15  # characters that are counted at a time, before a long text is tokenized whole
MOST_TOKENS = 2**20  # of a prompt, for a model that has no last position
_CUT_COST = 16  # tokens that cutting a text in two may add to its count, at most

# A byte-level vocabulary writes a printable byte as itself, and the others from U+0100 on.
_PRINTABLE = [*range(33, 127), *range(161, 173), *range(174, 256)]
_BYTES = {chr(byte): byte for byte in _PRINTABLE} | {
    chr(256 + index): byte for index, byte in enumerate(sorted({*range(256)} - {*_PRINTABLE}))
}


class Vocabulary:
    def __init__(self, tokenizer: PreTrainedTokenizerBase, ends: Sequence[int] = ()) -> None:
        """`ends` are the tokens that end a reply. Like special tokens, they have no text."""
        self.tokenizer = tokenizer
        self.size = len(tokenizer)
        self.ends = list(ends)
        added = tokenizer.added_tokens_decoder
        self.added = {token: entry.content for token, entry in added.items()}
        flagged = [token for token, entry in added.items() if entry.special]
        special = {*flagged, *tokenizer.all_special_ids, *ends}
        self.special = {token: self.added.get(token) or self.decode([token]) for token in special}
        self._is_byte_level = self._joins(["Ã©"]) == "é"
        self._has_byte_fallback = self._joins(["<0xC3>", "<0xA9>"]) == "é"
        self._anchor = self.encode("a")[-1:]
        self._anchor_text = self.decode(self._anchor)

    def encode(self, text: str, add_special_tokens: bool = False) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=add_special_tokens, verbose=False)

    def encode_within(self, text: str) -> list[int]:
        """As a part of a longer text: SentencePiece puts a space before the start of one."""
        opening = self.encode("\n")
        tokens = self.encode("\n" + text)
        return tokens[len(opening) :] if tokens[: len(opening)] == opening else self.encode(text)

    def refuse_far_beyond(self, text: str, limit: int | None) -> None:
        """Tokenizing takes hundreds of bytes for each character, so a long text is first counted
        in slices, and only until it is certain not to fit."""
        if len(text) <= SLICE:
            return
        limit = limit or MOST_TOKENS
        count = 0
        for start in range(0, len(text), SLICE):
            count += len(self.encode(text[start : start + SLICE])) - _CUT_COST
            if count > limit:
                raise ValueError(
                    f"The text has more than {count} tokens, and the model has {limit} positions; "
                    "shorten it."
                )

    def decode(self, tokens: list[int]) -> str:
        return self.tokenizer.decode(tokens, clean_up_tokenization_spaces=False)

    def raw_bytes(self, token: int) -> bytes | None:
        """The bytes of a token that may be a part of a letter, and None for any other."""
        if token in self.added and not self._has_byte_fallback:
            return None
        if token >= self.size:  # a model's head is often padded beyond its tokenizer
            return b""
        name = self.tokenizer.convert_ids_to_tokens(token) or ""
        if self._has_byte_fallback and (byte := re.fullmatch("<0x([0-9A-F]{2})>", name)):
            return bytes.fromhex(byte[1])
        if self._is_byte_level and all(letter in _BYTES for letter in name):
            return bytes(_BYTES[letter] for letter in name)
        return None

    def spelling(self, token: int) -> bytes:
        """What the token adds in the middle of a text."""
        if token in self.special:
            return self.special[token].encode()
        if (raw := self.raw_bytes(token)) is not None:
            return raw
        return self.decode([*self._anchor, token])[len(self._anchor_text) :].encode()

    def _joins(self, names: list[str]) -> str | None:
        try:
            return self.tokenizer.convert_tokens_to_string(names)
        except (KeyError, ValueError, TypeError, AttributeError, NotImplementedError):
            return None  # a tokenizer written in Python may know only its own tokens
