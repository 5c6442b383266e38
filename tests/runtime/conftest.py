import copy

import pytest

from coquant.runtime.tape.step import TapedStep


@pytest.fixture
def replays(monkeypatch):
    """The tokens of each step that came from a tape."""
    done, replay, decode = [], TapedStep.replay, TapedStep.decode

    def counted_replay(step, *args):
        replay(step, *args)
        done.append(step.tokens)

    def counted_decode(step, *args):
        tokens = decode(step, *args)
        done.extend([1] * tokens.shape[1])
        return tokens

    monkeypatch.setattr(TapedStep, "replay", counted_replay)
    monkeypatch.setattr(TapedStep, "decode", counted_decode)
    return done


@pytest.fixture
def model(packed_llama):
    return copy.deepcopy(packed_llama)
