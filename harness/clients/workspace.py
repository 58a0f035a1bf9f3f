"""Builds the clients, and runs commands on them."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
TARGET = HERE / "target"
RUNNER = TARGET / "release/gatelift-clients"

# Some of the crates ask for a later Rust than they need.
OPTIONS = ["--release", "--locked", "--ignore-rust-version", "--manifest-path", str(HERE / "Cargo.toml"), "--target-dir", str(TARGET)]


def in_mode(mode: str) -> dict[str, str]:
    """The environment in which each client's added/switch.rs picks this mode."""
    return os.environ | {"GATELIFT": mode}


def output(*command: object, environment: dict[str, str] | None = None, stdin: bytes = b"") -> str:
    """What the command prints. If it fails, so does this program."""
    words = [str(word) for word in command]
    result = subprocess.run(words, capture_output=True, env=environment, input=stdin, check=False)
    if result.returncode:
        sys.exit(f"error: {' '.join(words)} failed:\n{result.stderr.decode(errors='replace')[-2000:]}")
    return result.stdout.decode().strip()


def build() -> None:
    # With a test among the targets, Cargo picks the features that `run test` needs, and so builds each Cranelift once.
    targets = ["--workspace", "--bin", RUNNER.name, "--test", "declarations"]
    subprocess.run(["cargo", "build", *OPTIONS, *targets], check=True)


def clippy() -> None:
    """Fails on a warning about our own lines. Those in `added` compile only within the clients, whose warnings are not ours."""
    command = ["cargo", "clippy", *OPTIONS, "--workspace", "--lib", "--bins", "--test", "declarations", "--message-format=json"]
    result = subprocess.run([*command, "--", "--cap-lints=warn"], stdout=subprocess.PIPE, check=False)
    is_clean = result.returncode == 0
    for line in result.stdout.splitlines():
        message = json.loads(line).get("message")
        if message is None:
            continue
        files = [(HERE / span["file_name"]).resolve() for span in message["spans"] if span["is_primary"]]
        is_ours = any(file.is_relative_to(HERE) and not file.is_relative_to(HERE / "patched") for file in files)
        if is_ours or message["level"] == "error":
            print(message["rendered"], file=sys.stderr)
            is_clean = False
    sys.exit(0 if is_clean else 1)
