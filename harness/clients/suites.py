"""Runs the clients' own tests, and ours of the declarations, in each mode."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

from patches import CLIENTS
from workspace import OPTIONS, in_mode

MODES = ["off", "wrapper", "attributes"]

# Unoptimised, the clients' tests build in a fraction of the time. With assertions, ristretto_jit verifies its CLIF.
SETTINGS = ["opt-level=0", "debug-assertions=true"]
PROFILE = [f"--config=profile.release.package.{client.crate}.{setting}" for client in CLIENTS.values() for setting in SETTINGS]
CARGO_TEST = ["cargo", "test", *OPTIONS, *PROFILE, "--workspace", "--no-fail-fast", "--color=never"]


def crate_name(manifest: Path) -> str:
    return tomllib.loads(manifest.read_text())["package"]["name"]


def build_suites() -> dict[str, str]:
    """Returns the crate of each test executable, by the executable's name."""
    command = [*CARGO_TEST, "--tests", "--no-run", "--message-format=json-render-diagnostics"]
    messages = [json.loads(line) for line in subprocess.check_output(command).splitlines()]
    executables = [message for message in messages if message.get("executable")]
    return {Path(message["executable"]).name: crate_name(Path(message["manifest_path"])) for message in executables}


def tally(log: str, crates: dict[str, str]) -> tuple[Counter[str], Counter[str]]:
    """Counts the tests of each crate that passed, and those that failed."""
    passed: Counter[str] = Counter()
    failed: Counter[str] = Counter()
    libraries = {crate.replace("-", "_"): crate for crate in crates.values()}
    _build_log, *pieces = re.split(r"^ +(?:Running .*/(\S+)\)|Doc-tests (\S+))$", log, flags=re.MULTILINE)
    for executable, library, text in zip(pieces[0::3], pieces[1::3], pieces[2::3]):
        crate = crates[executable] if executable else libraries[library]
        results = re.findall(r"^test result: \w+\. (\d+) passed; (\d+) failed", text, re.MULTILINE)
        passed[crate] += sum(int(count) for count, _ in results)
        # A suite that crashes prints no result.
        failed[crate] += sum(int(count) for _, count in results) if results else 1
    return passed, failed


def run_suites(targets: str, mode: str) -> tuple[str, bool]:
    """Returns what Cargo printed, and whether it succeeded."""
    command = [*CARGO_TEST, targets]
    result = subprocess.run(command, env=in_mode(mode), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False)
    log = result.stdout.decode(errors="replace")
    if result.returncode:
        print(log, file=sys.stderr)
    return log, result.returncode == 0


def test() -> None:
    crates = build_suites()
    total_passed = total_failed = 0
    for mode in MODES:
        tests_log, tests_succeeded = run_suites("--tests", mode)
        docs_log, docs_succeeded = run_suites("--doc", mode)
        passed, failed = tally(tests_log + docs_log, crates)
        if not (tests_succeeded and docs_succeeded) and not failed.total():
            sys.exit(f"error: Cargo failed in mode {mode}, though no test did")
        for crate in sorted(passed):
            print(f"{mode:12}{crate:18}{passed[crate]:5} passed, {failed[crate]} failed", flush=True)
        total_passed += passed.total()
        total_failed += failed.total()
    print(f"{total_passed} passed, {total_failed} failed")
    sys.exit(1 if total_failed else 0)
