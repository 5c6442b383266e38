"""Reads a compiled Triton kernel's machine code, NVIDIA's or AMD's."""

import functools
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import triton

import coquant.kernels.triton

# Loads of weights or cached codes are inlined at these calls. Their own lines are not exact.
WEIGHT_CALLS = ("load_rows(words_ptr", "codes = load_words(", "= _load_weights(")
_SOURCES = [*Path(coquant.kernels.triton.__file__).parent.glob("*.py")]
_SOURCES.append(Path(__file__).with_name("launches.py"))


class Instruction(NamedTuple):
    name: str
    weight_bytes: int  # that it loads from global memory, for each thread
    goes_to: int | None  # an earlier instruction


class Listing(NamedTuple):
    registers: int
    spilled_bytes: int
    shared_bytes: int
    instructions: list[Instruction]
    weight_loads: set[int]  # their widths, in bytes

    def inner_loops(self) -> list[list[Instruction]]:
        """The innermost loops that load weights, in order."""
        loops, covered = [], -1
        for end, each in enumerate(self.instructions):
            if each.goes_to is not None and each.goes_to > covered:
                body = self.instructions[each.goes_to : end + 1]
                if any(step.weight_bytes for step in body):
                    loops.append(body)
                    covered = end
        return loops


def read(code: Any) -> Listing:
    return _read_amd(code) if "amdgcn" in code.asm else _read_nvidia(code)


@functools.cache
def _weight_lines() -> set[tuple[str, str]]:
    return {
        (path.name, str(number))
        for path in _SOURCES
        for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1)
        if any(call in line for call in WEIGHT_CALLS)
    }


def _read_nvidia(code: Any) -> Listing:
    tools = triton.knobs.nvidia
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        cubin.write(code.asm["cubin"])
        cubin.flush()
        usage, text = (
            subprocess.run([*tool, cubin.name], capture_output=True, text=True, check=True).stdout
            for tool in ((tools.cuobjdump.path, "-res-usage"), (tools.nvdisasm.path, "-c", "-gi"))
        )
    instructions, labels, origin, is_new = [], {}, set(), True
    for line in text.splitlines():
        if places := re.findall(r'(\w+\.py)", line (\d+)', line):
            origin, is_new = set(places) | (set() if is_new else origin), False
        elif label := re.match(r"(\.L_x_\d+):", line):
            labels[label[1]] = len(instructions)
        elif step := re.match(r"\s+/\*[0-9a-f]+\*/\s+(?:@!?U?P\w+ )?([\w.]+)(.*)", line):
            name, is_new, size = step[1], True, 0
            if re.match(r"LDG(STS)?\.", name) and origin & _weight_lines():
                bits = re.search(r"\.[US]?(8|16|64|128)\b", name)
                size = int(bits[1]) // 8 if bits else 4
            jump = re.search(r"\.L_x_\d+", step[2]) if name.startswith("BRA") else None
            instructions.append(Instruction(name, size, labels.get(jump[0]) if jump else None))
    registers, stack = map(int, re.findall(r"REG:(\d+) STACK:(\d+)", usage)[0])
    return Listing(registers, stack, code.metadata.shared, instructions, _ptx_loads(code))


def _ptx_loads(code: Any) -> set[int]:
    """The assembler keeps each load's width, but now and then gives it a neighbour's line."""
    text, widths, is_weight = code.asm["ptx"], set(), False
    files = dict(re.findall(r'\.file\s+(\d+) ".*?(\w+\.py)"', text))
    for line in text.splitlines():
        if line.startswith("\t.loc"):
            calls = {(files.get(f), n) for f, n in re.findall(r"inlined_at (\d+) (\d+)", line)}
            calls |= set(re.findall(r"@\[ (\w+\.py):(\d+)", line))  # as Triton 3.7 writes it
            is_weight = bool(calls & _weight_lines())
        elif is_weight and (copy := re.search(r"cp\.async\S+global .*\], (\w+)", line)):
            widths.add(int(copy[1], 0))
        elif is_weight and (load := re.search(r"ld\.global\S*?(?:\.v(\d))?\.b(\d+)", line)):
            widths.add(int(load[1] or 1) * int(load[2]) // 8)
    return widths


def _read_amd(code: Any) -> Listing:
    text, instructions, labels, origin = code.asm["amdgcn"], [], {}, set()
    for line in text.splitlines():
        if line.startswith("\t.loc"):
            origin = set(re.findall(r"(\w+\.py):(\d+)", line))
        elif label := re.match(r"(\.LBB\w+):", line):
            labels[label[1]] = len(instructions)
        elif step := re.match(r"\t([a-z]\w+)\s*(\S*)", line):
            name, size = step[1], 0
            load = re.match(r"(?:buffer|global|flat)_load_[us]?(byte|short|dword)x?(\d?)", name)
            if load and origin & _weight_lines():
                size = {"byte": 1, "short": 2, "dword": 4}[load[1]] * int(load[2] or 1)
            instructions.append(Instruction(name, size, labels.get(step[2])))
    registers, scratch = (
        int(re.findall(rf"\.{key}:\s*(\d+)", text)[0])
        for key in ("vgpr_count", "private_segment_fixed_size")
    )
    widths = {each.weight_bytes for each in instructions} - {0}
    return Listing(registers, scratch, code.metadata.shared, instructions, widths)
