"""What people do to a small Llama after it has run."""

import copy
import functools

import peft
import torch
from torch import nn

from helpers import VOCABULARY, quantized, tiny


def add_lora(model):
    model.add_adapter(
        peft.LoraConfig(target_modules=["q_proj", "down_proj"], init_lora_weights=False)
    )


def last(model):
    return model.model.layers[-1]


@functools.cache
def _other():
    return quantized(tiny(seed=1))


def other():
    return copy.deepcopy(_other())


CHANGES = {
    "state dict": lambda m: m.load_state_dict(other().state_dict()),
    "state dict, assigned": lambda m: m.load_state_dict(other().state_dict(), assign=True),
    "packed weight": lambda m: last(m).mlp.down_proj.weight.copy_(
        last(other()).mlp.down_proj.weight
    ),
    "module": lambda m: setattr(last(m), "mlp", last(other()).mlp),
    "float module": lambda m: setattr(last(m).mlp, "down_proj", nn.Linear(160, 64)),
    "activation": lambda m: setattr(last(m).mlp, "act_fn", nn.Tanh()),
    "class": lambda m: setattr(last(m).mlp.act_fn, "__class__", nn.Tanh),
    "fewer blocks": lambda m: m.model.layers.pop(1),
    "number": lambda m: setattr(last(m).self_attn, "scaling", 3.0),
    "config": lambda m: setattr(m.config, "num_hidden_layers", 1),
    "value in place": lambda m: m.model.norm.weight.mul_(2),
    "data": lambda m: setattr(m.model.norm.weight, "data", torch.rand(64)),
    "buffer": lambda m: setattr(m.model.rotary_emb, "inv_freq", torch.rand(8)),
    "bias": lambda m: setattr(m.lm_head, "bias", nn.Parameter(torch.rand(VOCABULARY))),
    "cast": lambda m: m.to(torch.bfloat16),
    "adapter": add_lora,
}


class Counting(nn.Module):
    calls = []

    def forward(self, x):
        self.calls.append(None)
        return x * len(self.calls)


USERS_CODE = {
    "hook": lambda mlp, count: mlp.down_proj.register_forward_hook(lambda _, __, y: count(y)),
    "pre-hook": lambda mlp, count: mlp.register_forward_pre_hook(lambda _, x: count(x[0])),
    "module": lambda mlp, count: setattr(mlp, "act_fn", count),
    "forward": lambda mlp, count: setattr(mlp, "forward", count.forward),
}
