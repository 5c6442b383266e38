import copy

import pytest

from coquant.runtime.replay.step import RecordedStep


@pytest.fixture
def replays(monkeypatch):
    """The tokens of each step that came from a plan."""
    done, replay, decode = [], RecordedStep.replay, RecordedStep.decode

    def counted_replay(step, *args):
        replay(step, *args)
        done.append(step.tokens)

    def counted_decode(step, *args):
        tokens = decode(step, *args)
        done.extend([1] * tokens.shape[1])
        return tokens

    monkeypatch.setattr(RecordedStep, "replay", counted_replay)
    monkeypatch.setattr(RecordedStep, "decode", counted_decode)
    return done


@pytest.fixture
def model(packed_llama):
    return copy.deepcopy(packed_llama)
