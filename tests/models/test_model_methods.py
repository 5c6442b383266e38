"""Every method of a module and of a pretrained model works, or refuses and changes nothing."""

import copy
import inspect
import pickle

import pytest
import torch
from safetensors.torch import load_file
from transformers import PreTrainedModel

import coquant
from helpers import EIGHT_BITS, VOCABULARY, build, distance, logits, quantized, tiny


@pytest.fixture
def model(packed_llama):
    return copy.deepcopy(packed_llama)


def needs_no_argument(method):
    parameters = inspect.signature(method).parameters.values()
    return all(
        p.default is not p.empty or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in parameters
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", ["Llama 3", "Mixtral"])
def test_no_method_without_arguments_changes_the_outputs(family):
    packed = quantized(tiny(family))
    expected, refused = logits(packed), set()
    casts = {"half", "bfloat16", "double"}
    elsewhere = {"cuda", "xpu", "ipu", "mtia", "compile", "push_to_hub", "load_custom_generate"}
    for name in set(dir(type(packed))) - casts - elsewhere:
        is_method = name[0] != "_" and inspect.isfunction(getattr(type(packed), name))
        if is_method and needs_no_argument(getattr(packed, name)):
            model = copy.deepcopy(packed)
            try:
                getattr(model, name)()
            except Exception:
                refused.add(name)
            assert torch.equal(logits(model), expected), name
    assert "dequantize" in refused and not refused & {"share_memory", "tie_weights"}


def test_sharing_memory_reaches_every_tensor(model):
    assert all(tensor.is_shared() for tensor in model.share_memory().state_dict().values())


def test_the_memory_footprint_is_what_a_checkpoint_holds(model, tmp_path):
    model.save_pretrained(tmp_path)
    from_file = sum(
        tensor.nbytes
        for name, tensor in load_file(tmp_path / "model.safetensors").items()
        if not name.startswith("coquant_") and tensor.shape != (7,)  # the manifest and the guards
    )
    unsaved = sum(buffer.nbytes for buffer in model.model.rotary_emb.buffers())
    assert model.get_memory_footprint() == from_file + unsaved
    assert model.get_memory_footprint(return_buffers=False) < from_file


REFUSED = {
    "cannot be resized": lambda model: model.resize_token_embeddings(300),
    "is packed, and": lambda model: model.model.resize_token_embeddings(pad_to_multiple_of=64),
    "cannot read": lambda model: model.set_attn_implementation("sdpa"),
    "left empty": lambda model: model.to_empty(device="cpu"),
    "only one of the model": lambda model: model.load_state_dict(tiny(seed=1).state_dict()),
    "in only one": lambda model: model.model.load_state_dict(tiny(seed=1).model.state_dict()),
    "was given": lambda model: model.load_state_dict(
        quantized(tiny(seed=1, intermediate_size=96)).state_dict()
    ),
    "only a part": lambda model: model.model.save_pretrained("never written"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_changes_nothing_also_in_a_copy(packed_llama, message):
    model = pickle.loads(pickle.dumps(packed_llama))
    with pytest.raises(ValueError, match=message):
        REFUSED[message](model)
    assert torch.equal(logits(model), logits(packed_llama))
    assert model.config.to_dict() == packed_llama.config.to_dict()


def test_a_float_head_can_be_resized_and_saved(llama, tmp_path):
    model = quantized(llama, head_bits=None)
    before = logits(model)
    model.resize_token_embeddings(VOCABULARY + 9)
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(logits(coquant.load(tmp_path))[..., :-9], before)


def test_a_state_dict_brings_its_recipe(model):
    other = quantized(tiny(seed=1), high_fraction=0.25, low_bits=3)
    model.load_state_dict(other.state_dict())
    assert torch.equal(logits(model), logits(other))


def test_the_classs_own_save_refuses_and_harms_no_checkpoint(model, tmp_path):
    model.save_pretrained(tmp_path, max_shard_size=40_000)
    with pytest.raises(ValueError, match=r"model.save_pretrained\(folder\)"):
        PreTrainedModel.save_pretrained(model, tmp_path)
    assert torch.equal(logits(coquant.load(tmp_path)), logits(model))


@pytest.mark.filterwarnings("ignore:Left in float", "ignore:More varied")
def test_a_model_that_rescales_its_own_weights(tmp_path):
    """RWKV divides weights in place when it first evaluates, and multiplies them back to train."""
    original = build("rwkv", rescale_every=1, num_hidden_layers=3, intermediate_size=128)
    model = quantized(original, **EIGHT_BITS)
    for training in (False, True, False):
        got = logits(model.train(training))
        assert distance(got, logits(original.train(training))) < 0.02
        model.save_pretrained(tmp_path)
        assert torch.equal(logits(coquant.load(tmp_path).train(training)), got)


def test_code_that_reads_a_weight(model):
    layer, x = model.model.layers[0].mlp.down_proj, torch.randn(3, 160)
    floats = layer.weight.dequantize()
    torch.testing.assert_close(x @ layer.weight.T, x @ floats.T)
    torch.testing.assert_close(
        torch.nn.functional.linear(x[:, :9], layer.weight[:, :9]), x[:, :9] @ floats[:, :9].T
    )
