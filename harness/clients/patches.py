"""Copies each client from Cargo's registry into `patched`, and adds our lines to the copy."""

from __future__ import annotations

import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
PATCHED = HERE / "patched"


@dataclass(frozen=True)
class Edit:
    """Replaces `old`, which must be in the file `count` times. Without `old`, appends to the file."""

    file: str
    old: str | None
    new: str
    count: int = 1


@dataclass(frozen=True)
class Client:
    crate: str
    version: str
    edits: list[Edit]


def dependencies(cranelift: str, *crates: str) -> Edit:
    """Adds gatelift, and those of Cranelift's crates that our files name and the client does not."""
    text = f'\n[dependencies.gatelift]\npath = "../../../../passes/versions/{cranelift}"\ndefault-features = false\nfeatures = ["jit"]\n'
    for crate in crates:
        text += f'\n[dependencies.cranelift-{crate}]\nversion = "{cranelift}"\n'
    return Edit("Cargo.toml", None, text)


def module(name: str, file: str) -> Edit:
    """Makes a file of `added` a module of the client, which is not held to the client's own lints."""
    return Edit("src/lib.rs", None, f'\n#[allow(clippy::pedantic, clippy::restriction)]\n#[path = "../../../added/{file}"]\nmod {name};\n')


def import_ours(file: str, old: str, rest: str = "") -> Edit:
    """Wraps the client. `old` imports Cranelift's `JITModule`, and `rest` is what else it imports."""
    return Edit(file, old, f"{rest}use gatelift::JITModule;")


SWITCH = module("switch", "switch.rs")

ROTO = [
    dependencies("0.136", "module", "reader"),
    Edit("src/codegen/mod.rs", "JITMemoryProvider, JITModule}", "JITMemoryProvider}"),
    Edit("src/codegen/mod.rs", "use libc::", "use gatelift::JITModule;\nuse libc::"),
    SWITCH,
    module("declarations", "roto.rs"),
    # Roto defines a type's clone and drop after the functions that call them.
    Edit("src/codegen/mod.rs", "JITModule::new(builder)",
         "crate::switch::new_module(builder, || crate::declarations::optimizer(runtime, runtime_functions, &*isa))"
         ".whole_program()"),
    # Lets `get` borrow its list as well as consume it.
    Edit("src/value/list.rs", "this: ErasedList,\n        idx: u64,\n    ) {",
         "this: impl std::borrow::Borrow<ErasedList>,\n        idx: u64,\n    ) {\n        let this = this.borrow();"),
    Edit("src/codegen/mod.rs", "self.inner.define_function(", "crate::switch::definer(&mut self.inner).define_function("),
]

RISTRETTO = [
    dependencies("0.136", "codegen", "jit", "module", "reader"),
    import_ours("src/compiler.rs", "use cranelift::jit::{JITBuilder, JITModule};", "use cranelift::jit::JITBuilder;\n"),
    import_ours("src/function.rs", "use cranelift::jit::JITModule;"),
    import_ours("src/runtime_helpers.rs", "use cranelift::jit::JITModule;"),
    SWITCH,
    module("declarations", "ristretto.rs"),
    Edit("src/compiler.rs", "JITModule::new(jit_builder)",
         "crate::switch::new_module(jit_builder, || crate::declarations::optimizer(&*self.target_isa))"),
    Edit("src/compiler.rs", "jit_module.define_function(", "crate::switch::definer(&mut jit_module).define_function("),
]

# Its code calls no helpers and touches no memory, so there is nothing to declare.
RUSTPYTHON = [
    dependencies("0.135"),
    import_ours("src/lib.rs", "use cranelift_jit::{JITBuilder, JITModule};", "use cranelift_jit::JITBuilder;\n"),
    SWITCH,
    Edit("src/lib.rs", "JITBuilder::new(", 'JITBuilder::with_flags(&[("opt_level", switch::opt_level())], '),
    Edit("src/lib.rs", "JITModule::new(builder)", "switch::new_module(builder, gatelift::Optimizer::new)"),
    Edit("src/lib.rs", "self.module.define_function(", "switch::definer(&mut self.module).define_function("),
]

RBPF = [
    # It is published for Cranelift 0.127.
    Edit("Cargo.toml", '"0.127"', '"0.135"', count=5),
    Edit("src/cranelift.rs", "MemFlags", "MemFlagsData", count=4),
    Edit("src/cranelift.rs", "icmp_imm(", "icmp_imm_s(", count=3),
    Edit("src/cranelift.rs", "builder.finalize()", "builder.finalize(self.isa.frontend_config())"),
    dependencies("0.135"),
    import_ours("src/cranelift.rs", "use cranelift_jit::{JITBuilder, JITModule};", "use cranelift_jit::JITBuilder;\n"),
    SWITCH,
    module("declarations", "rbpf.rs"),
    Edit("src/cranelift.rs", "JITModule::new(jit_builder)",
         "crate::switch::new_module(jit_builder, || crate::declarations::optimizer(helpers.iter()))"),
    Edit("src/cranelift.rs", "self.module.define_function(", "crate::switch::definer(&mut self.module).define_function("),
]

CLIENTS = {
    "roto": Client("roto", "0.13.0", ROTO),
    "ristretto": Client("ristretto_jit", "0.34.0", RISTRETTO),
    "rustpython": Client("rustpython-jit", "0.6.0", RUSTPYTHON),
    "rbpf": Client("rbpf", "0.4.3", RBPF),
}


def fetch(client: Client) -> Path:
    """Where Cargo keeps the crate's source. Our own manifest cannot ask, since it needs the patched copy."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "Cargo.toml").write_text(
            'package = { name = "fetch", edition = "2024" }\nlib.path = "none.rs"\n'
            f'dependencies.{client.crate} = "={client.version}"\n[workspace]\n')
        command = ["cargo", "metadata", "--quiet", "--format-version=1", "--filter-platform=host-tuple"]
        metadata = json.loads(subprocess.check_output(command, cwd=folder))
    return next(Path(package["manifest_path"]).parent for package in metadata["packages"] if package["name"] == client.crate)


def apply(edit: Edit, folder: Path) -> None:
    path = folder / edit.file
    text = path.read_text()
    if edit.old is None:
        path.write_text(text + edit.new)
        return
    if text.count(edit.old) != edit.count:
        sys.exit(f"error: {folder.name} has changed: {edit.file} has {edit.old!r} {text.count(edit.old)} times, not {edit.count}")
    path.write_text(text.replace(edit.old, edit.new))


def patch_all() -> None:
    """Leaves alone a copy that is up to date, so that Cargo does not build it again."""
    for client in CLIENTS.values():
        folder = PATCHED / client.crate
        stamp = folder / "stamp"
        if stamp.exists() and stamp.read_text() == repr(client):
            continue
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(fetch(client), folder)
        for edit in client.edits:
            apply(edit, folder)
        stamp.write_text(repr(client))
