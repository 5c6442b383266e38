"""The type that llama-quantize gives each tensor of a file such as Q4_K_M, when it has an
importance matrix. Its exceptions for Falcon are not followed."""

from coquant.formats.ggml import TYPES
from coquant.gguf.files import FloatFile
from coquant.gguf.matching import EMBEDDING, HEAD

MIXES = (
    *("Q2_K", "Q3_K_S", "Q3_K_M", "Q3_K_L", "IQ4_XS", "IQ4_NL", "Q4_0", "Q4_1", "Q4_K_S", "Q4_K_M"),
    *("Q5_0", "Q5_1", "Q5_K_S", "Q5_K_M", "Q6_K", "Q8_0"),
)
# For a width that is no multiple of 256.
_SIMPLER = {"Q2_K": "Q4_0", "Q3_K": "Q4_0", "IQ4_XS": "IQ4_NL", "Q4_K": "Q5_0", "Q5_K": "Q5_1"}
_VALUES = ("attn_v", "attn_qkv", "attn_kv_b")


class Mixes:
    def __init__(self, source: FloatFile) -> None:
        self.source = source
        self.blocks = source.setting("block_count")
        heads = source.setting("attention.head_count", 1)
        self.queries_per_key = heads // max(source.setting("attention.head_count_kv", heads), 1)
        self.eight_experts = source.setting("expert_count") == 8
        values = [name for name in source.matrices() if _role(name) in _VALUES]
        self.values = sorted(values, key=_depth)

    def type_of(self, tensor: str, mix: str) -> str:
        usual = mix[:4] if "_K" in mix else mix
        kind = self._exception(tensor, mix) or usual
        if self.source.shape(tensor)[1] % TYPES[kind].block:
            return _SIMPLER.get(kind, "Q8_0")
        return kind

    def _exception(self, tensor: str, mix: str) -> str | None:
        role = _role(tensor)
        if tensor == (HEAD if HEAD in self.source.tensors else EMBEDDING):
            return None if mix == "Q8_0" else "Q6_K"
        if self.eight_experts and role in (*_VALUES, "attn_k"):
            return "Q8_0"
        if role in _VALUES:
            return self._of_values(self.values.index(tensor), mix)
        if role.startswith("ffn_down"):
            return self._of_down(_depth(tensor), mix)
        if role == "attn_output" and self.eight_experts:
            narrow = ("Q2_K", "Q3_K_S", "Q3_K_M", "IQ4_XS", "IQ4_NL", "Q4_K_S", "Q4_K_M")
            return "Q5_K" if mix in narrow else None
        if role == "attn_output":
            return {"Q2_K": "Q3_K", "Q3_K_M": "Q4_K", "Q3_K_L": "Q5_K"}.get(mix)
        return None

    def _of_values(self, number: int, mix: str) -> str | None:
        shared = self.queries_per_key >= 4
        wider = "Q6_K" if _gets_more(number, len(self.values)) else None
        kind = {
            "Q2_K": "Q4_K" if shared else "Q3_K",
            "Q3_K_M": "Q5_K" if number < 2 else "Q4_K",
            "Q3_K_L": "Q5_K",
            "Q4_K_S": "Q5_K" if number < 4 else None,
            **dict.fromkeys(("IQ4_XS", "IQ4_NL"), "Q5_K" if shared else None),
            **dict.fromkeys(("Q4_K_M", "Q5_K_M"), wider),
        }.get(mix)
        is_70b = self.blocks == 80 and self.queries_per_key > 1
        return "Q5_K" if is_70b and (kind or mix[:4]) in ("Q3_K", "Q4_K") else kind

    def _of_down(self, depth: int, mix: str) -> str | None:
        if mix in ("Q4_K_M", "Q5_K_M"):
            return "Q6_K" if _gets_more(depth, self.blocks) else None
        if mix == "Q3_K_M":
            return "Q5_K" if depth < self.blocks // 16 else "Q4_K"
        early = {"Q4_K_S": "Q5_K", "Q4_0": "Q4_1", "Q5_0": "Q5_1"}
        always = {"Q2_K": "Q3_K", "Q3_K_L": "Q5_K"}
        return (always | early if depth < self.blocks // 8 else always).get(mix)


def _gets_more(number: int, count: int) -> bool:
    """The first eighth, the last eighth, and every third between them."""
    return not count // 8 <= number < 7 * count // 8 or (number - count // 8) % 3 == 2


def _role(tensor: str) -> str:
    return tensor.removesuffix(".weight").rpartition(".")[2]


def _depth(tensor: str) -> int:
    return int(tensor.split(".")[1])
