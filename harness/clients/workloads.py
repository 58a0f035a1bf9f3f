"""The programs that are measured: their sizes, how each is prepared, and where its right answer comes from."""

from __future__ import annotations

import random
import runpy
import struct
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from workspace import HERE, output

SOURCES = HERE / "programs"
CLANG = "clang-22"

# Each client's programs, and their arguments. For rbpf that is the number of bytes in the packet.
ARGUMENTS = {
    "roto": {"fibonacci": [27], "orders": [100_000], "sieve": [50_000], "sort": [400]},
    "ristretto": {"hashing": [100_000], "matrices": [64], "sieve": [200_000], "sort": [10_000]},
    "rustpython": {"collatz": [10_000], "mandelbrot": [120], "primes": [50_000], "stairs": [22]},
    "rbpf": {"checksum": [1 << 18], "filter": [1 << 20], "hashing": [1 << 18], "histogram": [1 << 18]},
}


@dataclass(frozen=True)
class Prepared:
    """What the runner needs after the client's name, and the answer that a run without Cranelift gave."""

    arguments: list[object]
    answer: str


def prepare_roto(name: str, numbers: list[int], _folder: Path) -> Prepared:
    answer = runpy.run_path(str(SOURCES / "roto/answers.py"))[name](*numbers)
    return Prepared([SOURCES / f"roto/{name}.roto", *numbers], str(answer))


def prepare_ristretto(name: str, numbers: list[int], folder: Path) -> Prepared:
    output("javac", "-d", folder, SOURCES / "ristretto/Programs.java")
    answer = output("java", "-cp", folder, "Programs", name, *numbers)
    return Prepared([folder / "Programs.class", name, *numbers], answer)


def prepare_rustpython(name: str, numbers: list[int], _folder: Path) -> Prepared:
    source = SOURCES / "rustpython/functions.py"
    answer = runpy.run_path(str(source))[name](*numbers)
    return Prepared([source, name, *numbers], str(answer))


def prepare_rbpf(name: str, numbers: list[int], folder: Path) -> Prepared:
    [length] = numbers
    packet = struct.pack("<Q", length) + random.Random(0).randbytes(length)
    (folder / "packet").write_bytes(packet)

    source = SOURCES / f"rbpf/{name}.c"
    output(CLANG, "--target=bpfel", "-mcpu=v3", "-O2", "-ffreestanding", "-c", source, "-o", folder / "program.o")
    output(CLANG, source, SOURCES / "rbpf/native.c", "-o", folder / "native")
    return Prepared([folder / "program.o", folder / "packet"], output(folder / "native", stdin=packet))


PREPARE: dict[str, Callable[[str, list[int], Path], Prepared]] = {
    "roto": prepare_roto,
    "ristretto": prepare_ristretto,
    "rustpython": prepare_rustpython,
    "rbpf": prepare_rbpf,
}

# The commands that each client's programs need, and Debian's packages of them.
TOOLS = {"ristretto": {"javac": "default-jdk-headless"}, "rbpf": {CLANG: CLANG}}
