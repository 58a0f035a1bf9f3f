"""Counts the instructions that each program takes to compile and to run, in each mode."""

from __future__ import annotations

import re
import shutil
import statistics
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import workloads
from workspace import RUNNER, in_mode, output

# The modes that are compared with `off`, the best first.
MODES = ["attributes", "wrapper", "speed"]

# The function of src/counted.rs that every step runs in.
STEP = "counted_step"


@dataclass(frozen=True)
class Counts:
    """Instructions in each of the runner's steps."""

    first_compile: int
    compile: int
    run: int


def count(client: str, name: str, program: workloads.Prepared, mode: str, folder: Path) -> Counts:
    log = folder / mode
    callgrind = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={log}", f"--toggle-collect={STEP}", f"--dump-after={STEP}"]
    answer = output(*callgrind, RUNNER, client, *program.arguments, environment=in_mode(mode))
    if answer != program.answer:
        sys.exit(f"WRONG ANSWER: {client}/{name} gave {answer} in mode {mode}, not {program.answer}")

    dumps = [Path(f"{log}.{step}").read_text() for step in (1, 2, 3)]
    return Counts(*(int(re.findall(r"^totals: (\d+)", dump, re.MULTILINE)[0]) for dump in dumps))


def measure(client: str, name: str) -> dict[str, Counts]:
    with tempfile.TemporaryDirectory() as folder:
        program = workloads.PREPARE[client](name, workloads.ARGUMENTS[client][name], Path(folder))
        return {mode: count(client, name, program, mode, Path(folder)) for mode in ["off", *MODES]}


def select(patterns: list[str]) -> list[tuple[str, str]]:
    """The programs that the patterns name, each a client or a `client/program`. No pattern means all."""
    known = [(client, name) for client, names in workloads.ARGUMENTS.items() for name in names]
    labels = [f"{client}/{name}" for client, name in known]
    for pattern in patterns:
        if pattern not in workloads.ARGUMENTS and pattern not in labels:
            sys.exit(f"error: there is no client or program {pattern!r}; there are {', '.join(labels)}")
    return [(client, name) for client, name in known if not patterns or client in patterns or f"{client}/{name}" in patterns]


def check_tools(selected: list[tuple[str, str]]) -> None:
    needed = {"valgrind": "valgrind"}
    for client, _ in selected:
        needed |= workloads.TOOLS.get(client, {})
    if missing := [package for command, package in needed.items() if not shutil.which(command)]:
        sys.exit(f"error: this needs `apt-get install {' '.join(missing)}`")


def show(label: str, cells: list[str]) -> None:
    print(f"{label:22}" + "".join(cell.rjust(12) for cell in cells), flush=True)


def show_ratios(label: str, ratios: list[float], totals: list[int]) -> None:
    show(label, [f"{ratio:.2f}" for ratio in ratios] + [f"{total / 1e6:.2f}" for total in totals])


def show_mean(label: str, rows: list[list[float]]) -> None:
    show_ratios(label, [statistics.geometric_mean(column) for column in zip(*rows)], [])


def show_once(results: dict[tuple[str, str], dict[str, Counts]]) -> None:
    """What the declarations add to a process's first compilation, beyond what they add to later ones."""
    extras: dict[str, list[int]] = {}
    for (client, _), counts in results.items():
        once = {mode: counts[mode].first_compile - counts[mode].compile for mode in ("attributes", "wrapper")}
        extras.setdefault(client, []).append(once["attributes"] - once["wrapper"])
    print("\nMillions of instructions that the declarations take once in a process")
    for client, samples in extras.items():
        show(client, [f"{max(0, statistics.median(samples)) / 1e6:.1f}"])


def bench(selected: list[tuple[str, str]]) -> None:
    """Prints the tables. Each row of the first appears as it is measured."""
    print("Compile cost, as a multiple of the instructions without gatelift")
    show("", [*MODES, "off (M)"])
    results = {}
    costs = []
    for client, name in selected:
        counts = results[client, name] = measure(client, name)
        costs.append([counts[mode].compile / counts["off"].compile for mode in MODES])
        show_ratios(f"{client}/{name}", costs[-1], [counts["off"].compile])
    show_mean("mean cost (geometric)", costs)
    show_once(results)

    print("\nSpeed-up: instructions run without gatelift, over those with it")
    show("", [*MODES, "off (M)"])
    gains: dict[str, list[list[float]]] = {}
    for (client, name), counts in results.items():
        row = [counts["off"].run / counts[mode].run for mode in MODES]
        gains.setdefault(client, []).append(row)
        show_ratios(f"{client}/{name}", row, [counts["off"].run])
    for client, rows in gains.items():
        show_mean(f"all of {client}", rows)
    everything = [row for rows in gains.values() for row in rows]
    show_mean("geometric mean", everything)
    show_ratios("median", [statistics.median(column) for column in zip(*everything)], [])
