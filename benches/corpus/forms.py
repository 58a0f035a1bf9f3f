"""Takes a linked LLVM module to CLIF in each form, and CLIF to an executable."""

from __future__ import annotations

from pathlib import Path

from attributes import attributes_file
from ll2clif import VARIADIC_THUNK, clif_name, translate
from tools import clif2obj, run

FRONT_END = "name-anon-globals,internalize,always-inline,function(lower-expect,lower-constant-intrinsics),globaldce"
INSTCOMBINE = "instcombine<no-verify-fixpoint>"
LOCAL = (
    f"function(sroa,early-cse<memssa>,jump-threading,correlated-propagation,simplifycfg,{INSTCOMBINE},reassociate,"
    f"constraint-elimination,loop-mssa(licm,loop-rotate,licm,simple-loop-unswitch),simplifycfg,{INSTCOMBINE},"
    f"loop(indvars,loop-deletion,loop-unroll-full),sroa,gvn,sccp,bdce,{INSTCOMBINE},jump-threading,"
    f"correlated-propagation,adce,memcpyopt,dse,loop-mssa(licm),simplifycfg,{INSTCOMBINE})"
)
# What LLVM does to the front end's output before it is translated to CLIF.
FORMS = {
    "ssa": "function(mem2reg)",
    "slots": "verify",
    "llvm-sccp-adce": "function(mem2reg,sccp,adce,simplifycfg)",
    "llvm-local": LOCAL,
    "llvm-inline": "function(sroa),ipsccp,cgscc(inline,function(sroa,sccp,adce,simplifycfg)),globaldce",
    "llvm-O2": "default<O2>",
}


def link(exe: Path, *objects: Path) -> None:
    std = next(Path(run("rustc", "--print", "target-libdir").strip()).glob("libstd-*.so"))
    run("cc", "-o", exe, *objects, "-Wl,--as-needed,-z,noexecstack", std, f"-Wl,-rpath,{std.parent}", "-lm")


def compile_clif(clif: Path, companion: Path) -> tuple[float, int]:
    """Builds the executable beside `clif`; returns Cranelift's seconds and bytes of code."""
    seconds, size, _ = run(clif2obj(), clif, clif.with_suffix(".o")).split()
    link(clif.with_suffix(""), clif.with_suffix(".o"), companion)
    return float(seconds), int(size)


def llvm_opt(out: Path, passes: str) -> list[object]:
    return ["opt-22", f"-passes={passes}", "-vectorize-loops=false", "-vectorize-slp=false", "-disable-vector-combine",
            out / "front.bc"]


def build_form(out: Path, form: str) -> None:
    ll, rest = out / f"{form}.ll", out / f"{form}.rest.ll"
    run(*llvm_opt(out, f"{FORMS[form]},instnamer"), "-S", "-o", ll)
    program = translate(ll.read_text())
    (out / f"{form}.clif").write_text("\n".join(program.functions.values()))
    (out / f"{form}.toml").write_text(attributes_file(ll.read_text(), program))
    (out / f"{form}.skipped").write_text("".join(f"{name}: {why}\n" for name, why in program.skipped.items()))
    (out / "names").write_text("".join(f"--func={name[1:]}\n" for name in program.functions))
    run("llvm-extract-22", "-S", "--delete", f"@{out}/names", ll, "-o", rest)
    with rest.open("a") as file:
        for name in sorted(program.variadic):  # The ABI wants the count of vector arguments in al.
            file.write(f'module asm ".globl {VARIADIC_THUNK}{name}; {VARIADIC_THUNK}{name}: movb $8, %al; jmp {name}@PLT"\n')
    run("llc-22", "-O2", "-relocation-model=pic", "-filetype=obj", rest, "-o", out / f"{form}.rest.o")
    wanted = {"main", *run("llvm-nm-22", "--undefined-only", "--just-symbol-name", out / f"{form}.rest.o").split()}
    exports = [clif_name(name) for name in program.functions if name[1:].strip('"') in wanted]
    (out / f"{form}.exports").write_text("".join(f"{name}\n" for name in exports))
    compile_clif(out / f"{form}.clif", out / f"{form}.rest.o")
