"""Seeded damage to files, and the bounds within which a reader has to answer."""

import resource
import signal
from contextlib import contextmanager

import psutil

SPLINTERS = [*(bytes([byte]) for byte in b'\0\xff\n\r",;[]{}:\\-9 '), b"\xff" * 8, b"[" * 5000]
SPLINTERS += [b"9" * 5000, b"\\ud800", b"null", b"1e999", b"\xef\xbb\xbf", b"sep=\n"]
ODD_VALUES = [None, True, -1, 0, 1, 3, 2**31, 2**70, 0.5, float("nan"), "", "x y", [], [[]], {}]
ODD_VALUES += [["a", 1], {"role": []}, [{"from": {}, "value": 1}], "model.norm", "../x"]


def damaged_bytes(content, generator, within=None):
    """`within` keeps the damage to the start of the file, and keeps its length."""
    content = bytearray(content)
    for _ in range(generator.choice([1, 1, 2, 5])):
        start = generator.randrange(within or len(content) + 1)
        end = start + generator.choice([0, 1, 1, 8, 100, len(content)])
        flipped = bytes(byte ^ 1 << generator.randrange(8) for byte in content[start : start + 1])
        piece = generator.choice(
            [flipped, b"", generator.choice(SPLINTERS), content[start:end] * 2]
        )
        if within or generator.random() < 0.5:
            piece = piece[:8]
            end = start + len(piece)
        content[start:end] = piece
    return bytes(content)


def damage_json(value, generator):
    """Drops or replaces one entry, at any depth, in place."""
    key = generator.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if isinstance(value[key], dict | list) and value[key] and generator.random() < 0.85:
        damage_json(value[key], generator)
    elif generator.random() < 0.2:
        del value[key]
    elif type(value[key]) is int and generator.random() < 0.5:
        value[key] += generator.choice([-1, 1, value[key]])
    else:
        value[key] = generator.choice(ODD_VALUES)


class Hung(BaseException):
    pass


@contextmanager
def bounded(seconds=20, memory=2**31):
    """Seconds of CPU, so that a busy machine fails nothing; and bytes beyond those in use."""

    def stop(*_):
        raise Hung

    limits = resource.getrlimit(resource.RLIMIT_DATA)
    handler = signal.signal(signal.SIGPROF, stop)
    resource.setrlimit(
        resource.RLIMIT_DATA, (psutil.Process().memory_info().data + memory, limits[1])
    )
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_DATA, limits)
        signal.signal(signal.SIGPROF, handler)
