import copy
import gc
import weakref
from importlib.metadata import version

import pytest
import torch
from safetensors.torch import load_file
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM

import coquant
from coquant import SubspaceQuantizedTensor, calibrate, coquant_config
from coquant.checkpoint.shards import Shards
from coquant.models.install import Packed
from coquant.quantize.capture import hidden
from coquant.quantize.job import resources
from coquant.recipes import RECIPES
from helpers import EIGHT_BITS, distance, logits, quantized, tiny, tokens


def with_outliers():
    model = tiny()
    for layer in model.model.layers:
        for norm in (layer.input_layernorm, layer.post_attention_layernorm):
            norm.weight.data[:3] *= 6
    return model


def test_the_recipes_rank_as_they_should():
    original, ids = with_outliers(), tokens(8, seed=1)
    error = {
        name: distance(
            logits(quantized(original, name, head_bits=None), ids), logits(original, ids)
        )
        for name in RECIPES
    }
    assert error["w4a8"] < error["default"] < min(error["paper"], error["resq"])
    assert max(error["paper"], error["resq"], error["quik"]) < error["gptq"]
    assert error["quarot"] < error["rtn"]


@pytest.mark.parametrize("recipe", ["default", "paper", "quik", "quarot"])
@pytest.mark.parametrize("family", ["Llama 3", "OPT"])
def test_without_rounding_the_transforms_change_no_logit(recipe, family):
    original = tiny(family)
    model = copy.deepcopy(original)
    for name, weight in Packed.of(quantized(original, recipe)).weights.items():
        linear = model.get_submodule(name)
        transform = coquant.formats.transform.Transform(
            weight.channels,
            weight.order,
            weight.reflector,
            weight.reflector_scales,
            weight.signs,
            weight._format.high,
        )
        offset = weight.scales[2] + (0 if linear.bias is None else linear.bias)
        absorbed = transform.absorb(linear.weight)
        linear.forward = lambda x, t=transform, w=absorbed, b=offset: t.project(x) @ w.T + b
    assert distance(logits(model), logits(original)) < 1e-5


def test_more_bits_lose_less_and_the_footprint_tells_the_truth(llama):
    models = [quantized(llama, low_bits=bits, head_bits=None) for bits in range(2, 9)]
    errors = [distance(logits(model), logits(llama)) for model in models]
    assert errors == sorted(errors, reverse=True)
    for model, low in zip(models, (2, 3, 4, 5, 6, 8, 8), strict=True):
        padding = low / 8  # groups of up to 32 inputs are wide for this model
        bits = coquant.footprint(model).code_bits_per_weight
        assert low <= bits <= low + (8 - low) / 8 + padding + 0.1


@pytest.mark.parametrize("fraction, limit", [(0, 1.2), (0.01, 1.2), (0.3, 0.7), (0.5, 0.7)])
def test_any_high_fraction(llama, fraction, limit):
    model = quantized(llama, high_fraction=fraction, high_bits=6)
    weights = [w for name, w in Packed.of(model).weights.items() if name != "lm_head"]
    sites = {w._format.site: w for w in weights}.values()
    share = sum(w._format.high for w in sites) / sum(w.shape[1] for w in sites)
    assert share == pytest.approx(fraction, abs=0.02)
    rotation_alone = distance(logits(quantized(llama, "quarot")), logits(llama))
    assert distance(logits(model), logits(llama)) < limit * rotation_alone


def test_the_footprint_is_the_size_of_the_file(packed_llama, llama, tmp_path):
    packed_llama.save_pretrained(tmp_path)
    stored, own = load_file(tmp_path / "model.safetensors"), Shards.of_folder(tmp_path).names
    rotary = sum(buffer.nbytes for buffer in llama.buffers())
    size = coquant.footprint(packed_llama)
    assert size.total_bytes - rotary == sum(stored[name].nbytes for name in own)  # no manifest
    assert size.bits_per_weight == 8 * size.total_bytes / llama.num_parameters()
    assert "low codes" in str(size) and coquant.footprint(llama).bits_per_weight == pytest.approx(
        32, abs=0.1
    )


def test_the_seed_alone_decides_the_bytes(llama, packed_llama, monkeypatch):
    torch.manual_seed(123)
    state = torch.get_rng_state()
    monkeypatch.setattr(hidden, "MEMORY_LIMIT", 0)  # spilling to disk changes nothing either
    again = Packed.of(quantized(llama)).weights
    assert torch.equal(state, torch.get_rng_state())
    for name, weight in Packed.of(packed_llama).weights.items():
        assert torch.equal(weight.low_codes, again[name].low_codes)
        assert torch.equal(weight.scales, again[name].scales)
    assert not torch.equal(logits(quantized(llama, seed=1)), logits(packed_llama))


@pytest.mark.parametrize("family", ["Llama 3", "GPT-2"])
def test_filter_fn_is_respected_and_survives_a_reload(family, tmp_path):
    model, original = tiny(family), tiny(family)
    config = coquant_config(calibrate(model, tokens()), **EIGHT_BITS)
    quantize_(
        model, config, lambda module, name: isinstance(module, nn.Linear) and ".1.mlp" in name
    )
    assert all(".1.mlp" in name for name in Packed.of(model).weights)
    assert coquant.footprint(model).left_in_float["lm_head"] == "excluded by filter_fn"
    assert distance(logits(model), logits(original)) < 0.05
    model.save_pretrained(tmp_path)
    assert distance(logits(coquant.load(tmp_path)), logits(model)) < 1e-5


def test_calibrating_gpt2_changes_neither_its_outputs_nor_its_files(tmp_path):
    model, original = tiny("GPT-2"), tiny("GPT-2")
    calibrate(model, tokens())
    model.save_pretrained(tmp_path)
    model.load_state_dict(original.state_dict())
    assert torch.equal(logits(model), logits(original))
    assert torch.equal(logits(AutoModelForCausalLM.from_pretrained(tmp_path)), logits(original))


def test_the_float_weights_are_freed():
    model = tiny()
    weight = weakref.ref(model.model.layers[0].mlp.up_proj.weight)
    quantize_(model, config := coquant_config(calibrate(model, tokens())))
    gc.collect()
    assert weight() is None and "Calibration" in repr(config)


def test_a_model_that_shares_its_config_is_left_alone(llama):
    model, other = (AutoModelForCausalLM.from_config(c) for c in [copy.deepcopy(llama.config)] * 2)
    other.config = model.config
    quantize_(model.train(), coquant_config(calibrate(model, tokens())))
    assert not hasattr(other.config, "quantization_config") and model.training


@pytest.mark.parametrize("family", ["Llama 3", "GPT-2", "Mixtral"])
@pytest.mark.filterwarnings("ignore:Left in float")
def test_a_model_offloaded_by_accelerate(family, tmp_path):
    (original := tiny(family)).save_pretrained(tmp_path / "float")
    places = {"": "disk"}
    if version("accelerate").startswith("1.10."):  # it cannot run a float model that is all on disk
        places = {"lm_head": "cpu"} | {
            f"{original.base_model_prefix}.{name}": "disk" if type(part) is nn.ModuleList else "cpu"
            for name, part in original.base_model.named_children()
        }
    model = AutoModelForCausalLM.from_pretrained(
        tmp_path / "float", device_map=places, offload_folder=tmp_path / "offload"
    )
    quantize_(model, coquant_config(calibrate(model, tokens())))
    model.save_pretrained(tmp_path / "packed")
    expected = logits(quantized(original))
    assert torch.equal(logits(model), expected)
    assert torch.equal(logits(coquant.load(tmp_path / "packed")), expected)


def test_fp16_activations_near_the_top_of_their_range():
    original = nn.Sequential(nn.Linear(64, 32)).half()
    original[0].weight.data /= 50
    x = (torch.randn(512, 64) * 1000).index_fill(1, torch.tensor([3, 9]), 60000).half()
    with torch.no_grad():
        assert distance(quantized(original, data=x)(x), original(x)) < 0.05


@pytest.mark.parametrize(
    "data, warning",
    [(tokens(1, 9), "fewer calibration tokens"), (torch.full((8, 64), 7), "dead channels|fewer")],
)
def test_poor_data_still_gives_a_usable_model(llama, data, warning):
    with pytest.warns(UserWarning, match=warning):
        model = quantized(llama, data=data)
    without_data = distance(logits(quantized(llama, "rtn")), logits(llama))
    assert distance(logits(model), logits(llama)) < 1.15 * without_data


def test_channels_that_were_dead_in_calibration_still_work():
    original, x = nn.Sequential(nn.Linear(64, 64)), torch.randn(600, 64)
    with pytest.warns(UserWarning, match="dead channels"):
        model = quantized(original, data=x * (torch.arange(64) > 5))
    with torch.no_grad():
        assert distance(model(x), original(x)) < 0.25


@pytest.mark.parametrize(
    "overrides, error, message",
    [
        ({"low_bits": 1}, ValueError, "low_bits must be"),
        ({"low_bits": 4.0}, ValueError, "low_bits must be"),
        ({"high_bits": 9}, ValueError, "high_bits must be"),
        ({"high_bits": 3}, ValueError, "at least low_bits"),
        ({"high_fraction": 0.6}, ValueError, "high_fraction must be"),
        ({"high_fraction": float("nan")}, ValueError, "high_fraction must be"),
        ({"head_bits": 3}, ValueError, "head_bits must be"),
        ({"objective": "best"}, ValueError, "joint, activation, weight"),
        ({"recipe": "fast"}, ValueError, "choose from default"),
        ({"width": 4}, TypeError, "Unknown override"),
    ],
)
def test_bad_settings(llama, overrides, error, message):
    with pytest.raises(error, match=message):
        coquant_config(calibrate(llama, tokens()), **overrides)


def test_the_wrong_model_or_argument(llama, packed_llama):
    with pytest.raises(TypeError, match=r"coquant_config\(coquant.calibrate"):
        coquant_config(llama)
    with pytest.raises(ValueError, match="another model"):
        quantize_(tiny(), coquant_config(calibrate(llama, tokens())))
    with pytest.raises(ValueError, match="already quantized"):
        calibrate(packed_llama, tokens())
    with pytest.raises(ValueError, match="no quantizable"):
        calibrate(nn.Sequential(nn.Conv1d(2, 2, 1)), torch.randn(1, 2, 4))
    model = tiny()
    calibration = calibrate(model, tokens())
    quantize_(model, config := coquant_config(calibration))
    for again in (config, coquant_config(calibration)):
        with pytest.raises(ValueError, match="already quantized"):
            quantize_(model, again)


def test_values_that_are_not_finite_name_their_layer_and_change_nothing():
    model = tiny()
    calibration = calibrate(model, tokens())
    mlp = model.model.layers[1].mlp
    mlp.up_proj.weight.data *= 1e38
    with pytest.raises(
        ValueError, match=r"NaN or infinity at the input of model\.layers\.1\.mlp\.down_proj"
    ):
        quantize_(model, coquant_config(calibration))
    assert not any(isinstance(p, SubspaceQuantizedTensor) for p in model.parameters())
    assert model.config._attn_implementation == "sdpa" and not Packed.of(model).codecs
    mlp.up_proj.weight.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"layers\.1\.mlp\.up_proj\.weight holds NaN"):
        calibrate(model, tokens())


@pytest.mark.slow
def test_neither_the_head_nor_saving_makes_a_float_copy_of_it(tmp_path):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if type(result) is torch.Tensor and result.is_floating_point() and not func.is_view:
                self.size = max(self.size, 0 if result.is_meta else result.nbytes)
            return result

    model = tiny(vocab_size=80_000, hidden_size=384, num_hidden_layers=1).bfloat16()
    head = model.lm_head.weight.nbytes
    with Largest() as largest:
        quantize_(model, coquant_config(calibrate(model, tokens(8, 64)), head_bits=4))
        model.save_pretrained(tmp_path)
    assert 0 < largest.size < head  # the solver works on slices of a fixed size


def test_a_filter_that_names_a_container_gets_its_linears():
    model = tiny()
    quantize_(
        model, coquant_config(calibrate(model, tokens())), lambda _, name: name == "model.layers.1"
    )
    assert [name.split(".")[2] for name in Packed.of(model).weights] == ["1"] * 7


def test_what_cannot_fit_is_refused_early(llama, monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 1000)
    with pytest.raises(MemoryError, match="needs about"):
        quantized(llama)
