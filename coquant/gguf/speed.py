"""Predicts how long llama.cpp takes to decode a token, from the types of a file's tensors."""

from coquant.gguf.files import FloatFile
from coquant.gguf.matching import EMBEDDING, HEAD

# For one weight, relative to Q4_K, as bench/speed/gguf_types.py measured it on an x86 CPU. It is
# not in proportion to the bytes, since llama.cpp has faster kernels for some types than for others.
DECODING_TIME = {
    "Q2_K": 0.77,
    "Q3_K": 1.09,
    "IQ4_XS": 1.14,
    "Q4_K": 1.0,
    "Q5_K": 1.33,
    "Q6_K": 1.35,
    "IQ4_NL": 1.07,
    "Q4_0": 1.06,
    "Q4_1": 1.35,
    "Q5_0": 1.5,
    "Q5_1": 1.56,
    "Q8_0": 1.75,
}


def decoding_time(source: FloatFile, tensor: str, kind: str) -> float:
    """The tensor's part of one token's time, in the unit of `DECODING_TIME`."""
    if tensor == EMBEDDING and HEAD in source.tensors:
        return 0.0  # a token reads only one of its rows
    weights: float = source.tensors[tensor].n_elements
    if tensor.endswith("_exps.weight"):  # a stack of experts, of which a token uses a few
        weights *= source.setting("expert_used_count", 1) / source.setting("expert_count", 1)
    return weights * DECODING_TIME[kind]
