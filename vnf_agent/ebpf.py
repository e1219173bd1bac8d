"""Just enough of an eBPF assembler and loader for a few short filters, so that users need no compiler.

A program is a list of instructions and labels. A label is a string, and a jump names its label.
"""

from __future__ import annotations

import ctypes
import os
import platform
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import NamedTuple

from vnf_agent.netns import CommandError, Namespace
from vnf_agent.processes import checked
from vnf_agent.traffic_control import add_filter, add_hook

_SYSCALL = {"x86_64": 321, "aarch64": 280, "riscv64": 280}
_CREATE_MAP, _LOAD_PROGRAM, _ARRAY, _CLASSIFIER = 0, 5, 2, 3
_ARITHMETIC = {"+": 0x00, "-": 0x10, "*": 0x20, "|": 0x40, "&": 0x50, "<<": 0x60, ">>": 0x70, "=": 0xB0}
_COMPARISONS = {"==": 0x10, ">": 0x20, "!=": 0x50}
_SIZES = {4: 0x00, 2: 0x08, 1: 0x10}
_FROM_REGISTER = 0x08
_LIBC = ctypes.CDLL(None, use_errno=True)


class R(IntEnum):
    """Registers. A call returns in RESULT, takes ARG1 to ARG5, and leaves the others as they were."""

    RESULT, ARG1, ARG2, ARG3, ARG4, ARG5, PACKET, A, B, C, STACK = range(11)


class Instruction(NamedTuple):
    """One eBPF instruction. `offset` is a label in a jump."""

    code: int
    target: int = 0
    source: int = 0
    offset: int | str = 0
    constant: int = 0


Program = Sequence[Instruction | str]


def _with_operand(code: int, target: R, operand: int, offset: int | str = 0) -> Instruction:
    if isinstance(operand, R):
        return Instruction(code | _FROM_REGISTER, target, operand, offset)
    return Instruction(code, target, 0, offset, operand)


def compute(target: R, operator: str, operand: int) -> Instruction:
    """`target operator= operand` in 64 bits. The operand is a register or a constant."""
    return _with_operand(0x07 | _ARITHMETIC[operator], target, operand)


def jump_if(register: R, comparison: str, operand: int, label: str, bits: int = 64) -> Instruction:
    return _with_operand((0x05 if bits == 64 else 0x06) | _COMPARISONS[comparison], register, operand, label)


def read_frame(offset: int, size: int) -> Instruction:
    """A big-endian number from the frame, into RESULT. Like a call, it overwrites the arguments."""
    return Instruction(0x20 | _SIZES[size], constant=offset)


def load(target: R, address: R, offset: int = 0) -> Instruction:
    """Read four bytes of memory."""
    return Instruction(0x61, target, address, offset)


def store(address: R, offset: int, value: R) -> Instruction:
    """Write four bytes of memory."""
    return Instruction(0x63, address, value, offset)


def atomically(operation: str, address: R, value: R) -> Instruction:
    """Add `value` to four bytes, or exchange it with them. `value` then holds what was there before."""
    return Instruction(0xC3, address, value, 0, {"add": 0x01, "exchange": 0xE1}[operation])


def call(helper: str) -> Instruction:
    return Instruction(0x85, constant={"map_lookup_elem": 1, "ktime_get_ns": 5, "skb_store_bytes": 9}[helper])


def finish(verdict: int) -> Program:
    return [compute(R.RESULT, "=", verdict), Instruction(0x95)]


def look_up(array: int, index: R) -> Program:
    """The address of one of an array's elements, into RESULT; 0 if there is no such element."""
    return [
        store(R.STACK, -4, index),
        *(Instruction(0x18, R.ARG1, 1, 0, array), Instruction(0)),  # the kernel puts the array's address here
        compute(R.ARG2, "=", R.STACK),
        compute(R.ARG2, "+", -4),
        call("map_lookup_elem"),
    ]


def write_frame(offset: int, size: int, value: R) -> Program:
    """Put a big-endian number of two or four bytes in the frame. `value` is not kept."""
    return [
        Instruction(0xDC, value, constant=32),  # to big-endian
        store(R.STACK, -4, value),
        compute(R.ARG1, "=", R.PACKET),
        compute(R.ARG2, "=", offset),
        compute(R.ARG3, "=", R.STACK),
        compute(R.ARG3, "+", -size),
        compute(R.ARG4, "=", size),
        compute(R.ARG5, "=", 0),
        call("skb_store_bytes"),
    ]


def _assembled(program: Program) -> bytes:
    instructions, labels = [compute(R.PACKET, "=", R.ARG1)], {}
    for step in program:
        if isinstance(step, str):
            labels[step] = len(instructions)
        else:
            instructions.append(step)
    return b"".join(
        struct.pack(
            "<BBhI",
            code,
            source << 4 | target,
            labels[offset] - place - 1 if isinstance(offset, str) else offset,
            constant & 0xFFFFFFFF,
        )
        for place, (code, target, source, offset, constant) in enumerate(instructions)
    )


@contextmanager
def _created(command: int, attributes: bytes) -> Iterator[int]:
    """The descriptor of a new map or program. The kernel keeps the object for as long as it is in use."""
    if (number := _SYSCALL.get(platform.machine())) is None:
        raise CommandError(f"hitless chains are not supported on {platform.machine()}")
    descriptor = checked(
        _LIBC.syscall(number, command, ctypes.create_string_buffer(attributes), len(attributes))
    )
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def array(elements: int, size: int) -> Iterator[int]:
    """A new array of zeros, for the programs that are attached meanwhile."""
    with _created(_CREATE_MAP, struct.pack("4I", _ARRAY, 4, size, elements)) as descriptor:
        yield descriptor


def attach(namespace: Namespace, interface: str, hook: int, program: Program) -> None:
    """Run a program on each frame at one hook of an interface."""
    assembled = _assembled(program)
    code, licence = ctypes.create_string_buffer(assembled), ctypes.create_string_buffer(b"Apache-2.0")
    attributes = struct.pack(
        "IIQQ", _CLASSIFIER, len(assembled) // 8, *map(ctypes.addressof, (code, licence))
    )
    with _created(_LOAD_PROGRAM, attributes) as descriptor, namespace.entered():
        index = socket.if_nametoindex(interface)
        with suppress(FileExistsError):
            add_hook(index)
        add_filter(index, hook, 1, descriptor)
