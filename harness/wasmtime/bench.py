"""Measures C programs in Wasmtime with gatelift off and on."""

from __future__ import annotations

import argparse
import json
import re
import resource
import shutil
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

BENCHES = Path(__file__).resolve().parents[2] / "benches"
CLANG = ["clang-22", "--target=wasm32-wasi", "--sysroot=/usr", "-O2", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-w"]
# Lua needs setjmp, and SQLite file locks, which this libc lacks.
LEFT_OUT = {"lua", "sqlite"}
COLUMNS = ["speed-up", "compile time", "code size"]


def run(*command: object) -> str:
    result = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(f"error: {' '.join(map(str, command))} failed:\n{result.stderr[-2000:]}")
    return result.stdout


def programs() -> dict[str, list[object]]:
    """What Clang needs to build each."""
    found: dict[str, list[object]] = {}
    for folder in [BENCHES / "corpus/programs", BENCHES / "kernels"]:
        metadata = json.loads(run("cargo", "metadata", "--locked", "--format-version=1", "--manifest-path", folder / "Cargo.toml"))
        root = next(package for package in metadata["packages"] if package["id"] == metadata["resolve"]["root"])
        for name, spec in root["metadata"]["c"].items():
            crate = next(package for package in metadata["packages"] if package["name"] == spec["crate"])
            source = Path(crate["manifest_path"]).parent / spec["folder"]
            files = sorted(file for pattern in spec["files"] for file in source.glob(pattern))
            found[name] = [folder / f"c/{name}.c", *files, f"-I{source}", *spec.get("flags", []), "-Wl,-z,stack-size=1048576"]
    return {name: words for name, words in found.items() if name not in LEFT_OUT}


def cpu_seconds(*command: object) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run(*command)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def instructions(log: Path, *command: object) -> int:
    run("valgrind", "--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={log}", *command)
    return int(re.findall(r"summary: (\d+)", log.read_text())[0])


def measure(binary: Path, wasm: Path, memory: str, args: argparse.Namespace) -> list[float]:
    """gatelift's figures as ratios to stock Wasmtime's."""
    flags, sides = ["--memory", memory, *["--haswell"] * args.count], {"stock": ["--stock"], "gatelift": args.flags.split()}
    compiled = {side: wasm.with_suffix(f".{memory}.{side}") for side in sides}
    commands = {side: [binary, *flags, "--precompiled", compiled[side]] for side in sides}
    samples: dict[str, list[list[float]]] = {side: [] for side in sides}
    for _ in range(1 if args.count else args.runs):
        for side, options in sides.items():
            seconds, size = map(float, run(binary, "compile", wasm, compiled[side], *flags, *options).split())
            cost = instructions(Path(f"{compiled[side]}.count"), *commands[side], 2) if args.count else cpu_seconds(*commands[side], 10)
            samples[side].append([cost, seconds, size])
    if run(*commands["stock"], 2) != run(*commands["gatelift"], 2):
        sys.exit(f"WRONG OUTPUT: {wasm.stem} with --memory {memory}")
    stock, ours = ([min(column) for column in zip(*samples[side])] for side in sides)
    return [stock[0] / ours[0], ours[1] / stock[1], ours[2] / stock[2]]


def main(binary: Path, arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="run bench", description=__doc__)
    parser.add_argument("names", nargs="*", help="programs to run (default: all)")
    parser.add_argument("--count", action="store_true", help="compare instructions executed, not CPU time")
    parser.add_argument("--runs", type=int, default=5, help="interleaved runs and compilations; the fastest counts")
    parser.add_argument("--memory", default="guarded,checked,branching", help="the kinds of memory to measure")
    parser.add_argument("--flags", default="", help="for gatelift, such as --flags=--quick")
    args, known = parser.parse_args(arguments), programs()
    if unknown := set(args.names) - set(known):
        parser.error(f"there is no program {', '.join(sorted(unknown))}; there are {', '.join(known)}")
    if not all(map(shutil.which, [CLANG[0], "wasm-ld-22", *["valgrind"] * args.count])):
        sys.exit("error: this needs `apt-get install clang-22 lld-22 libclang-rt-22-dev-wasm32 wasi-libc valgrind`")

    folder, memories = binary.parents[1] / "bench", args.memory.split(",")
    folder.mkdir(exist_ok=True)

    def row(name: str) -> list[float]:
        run(*CLANG, *known[name], "-o", folder / f"{name}.wasm")
        return [ratio for memory in memories for ratio in measure(binary, folder / f"{name}.wasm", memory, args)]

    def show(label: str, cells: list[str]) -> None:
        print(f"{label:16}" + "".join(cell.rjust(14) for cell in cells), flush=True)

    show("", [cell for memory in memories for cell in [memory, "", ""]])
    show("", COLUMNS * len(memories))
    names, rows = args.names or list(known), []
    # Counts do not suffer from running side by side.
    with ThreadPoolExecutor(2 if args.count else 1) as pool:
        for name, ratios in zip(names, pool.map(row, names)):
            rows.append(ratios)
            show(name, [f"{ratio:.3f}" for ratio in ratios])
    show("geometric mean", [f"{statistics.geometric_mean(column):.3f}" for column in zip(*rows)])
