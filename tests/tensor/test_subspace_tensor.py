import copy
import io

import pytest
import torch
import torch.nn.functional as F
from tie_free import errors
from torchao.utils import TorchAOBaseTensor

import coquant
from helpers import EIGHT_BITS, distance, logits, quantized, tiny, tokens


def assert_still_shared(model):
    attention = model.model.layers[0].self_attn
    assert attention.q_proj.weight.channels is attention.v_proj.weight.channels
    assert model.lm_head.weight.low_codes is model.model.embed_tokens.weight.low_codes


def test_every_linear_holds_only_packed_codes(packed_llama):
    size = count = 0
    for module in packed_llama.model.layers.modules():
        if isinstance(module, torch.nn.Linear):
            weight = module.weight
            assert isinstance(weight, coquant.SubspaceQuantizedTensor) and isinstance(
                weight, TorchAOBaseTensor
            )
            assert {weight.low_codes.dtype, weight.high_codes.dtype} <= {torch.uint8, torch.int8}
            size += weight.low_codes.nbytes + weight.high_codes.nbytes
            count += weight.numel()
            inner = [getattr(weight, name) for name in weight.__tensor_flatten__()[0]]
            assert all(len(tensor) <= 3 for tensor in inner if tensor.is_floating_point())
    assert 4.3 < 8 * size / count <= 4.55  # 4.5, and the padding of such narrow layers
    assert packed_llama.lm_head.weight is packed_llama.model.embed_tokens.weight
    assert_still_shared(packed_llama)


def test_dequantize_and_lookup_are_in_the_original_basis(llama):
    model = quantized(llama, **EIGHT_BITS)
    for name, weight in model.named_parameters():
        if isinstance(weight, coquant.SubspaceQuantizedTensor):
            assert distance(weight.dequantize(), llama.get_parameter(name).detach()) < 0.02
    table = model.lm_head.weight
    torch.testing.assert_close(F.embedding(tokens(), table), table.dequantize()[tokens()])


def test_deep_copy(packed_llama):
    copied = copy.deepcopy(packed_llama)
    assert torch.equal(logits(copied), logits(packed_llama))
    assert (
        copied.lm_head.weight.low_codes.data_ptr()
        != packed_llama.lm_head.weight.low_codes.data_ptr()
    )
    assert copied.save_pretrained.__self__ is copied
    assert coquant.footprint(copied) == coquant.footprint(packed_llama)
    assert_still_shared(copied)


@pytest.mark.parametrize("assign", [False, True])
def test_state_dict_loads_without_pickle_into_another_quantization(packed_llama, assign):
    file, other = io.BytesIO(), quantized(tiny(seed=1), seed=5)
    with torch.inference_mode():
        torch.save(packed_llama.state_dict(), file)
    file.seek(0)
    other.load_state_dict(torch.load(file, weights_only=True), assign=assign)
    assert torch.equal(logits(other), logits(packed_llama))
    assert_still_shared(other)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_cast_changes_the_outputs_dtype_and_no_code(llama, dtype):
    packed = quantized(llama, **EIGHT_BITS)  # so that a code which tips moves little
    model = copy.deepcopy(packed).to(dtype)
    weight = model.lm_head.weight
    assert weight.dtype == weight.dequantize().dtype == logits(model).dtype == model.dtype == dtype
    assert torch.equal(weight.float().dequantize(), packed.lm_head.weight.dequantize())
    assert errors(logits(model), logits(packed)).max() < 0.06
    assert_still_shared(model)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_models(llama, dtype):
    model = quantized(copy.deepcopy(llama).to(dtype), **EIGHT_BITS)
    assert logits(model).dtype == dtype and distance(logits(model), logits(llama)) < 0.06


def test_a_move_keeps_what_is_shared(packed_llama):
    model = copy.deepcopy(packed_llama).to("meta")
    assert model.lm_head.weight.scales.is_meta
    assert model.model.layers[0].self_attn.kv_codec.key_basis.is_meta
    assert_still_shared(model)


def test_every_gradient_mode_gives_the_same_logits(packed_llama):
    expected, ids = logits(packed_llama, tokens()), tokens()
    with torch.inference_mode():
        assert torch.equal(packed_llama(ids).logits, expected)
        assert packed_llama.lm_head.weight.to(torch.float16).dtype == torch.float16
    output = copy.deepcopy(packed_llama)(ids, labels=ids)
    assert torch.equal(output.logits, expected)


def test_quantizing_under_inference_mode(llama, packed_llama):
    with torch.inference_mode():
        assert torch.equal(logits(quantized(llama)), logits(packed_llama))
