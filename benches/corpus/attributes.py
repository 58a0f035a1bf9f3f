"""Writes what LLVM's front ends have declared, and CLIF cannot say, as a gatelift attributes file.

That is `noalias`, `noreturn`, `cold`, the hints for inlining, and the contents of constant data.
"""

from __future__ import annotations

import re
import struct
from dataclasses import dataclass, field

from ll2clif import NAME, Program, attributes, clif_name
from llvm_text import Tokens, Type, Unsupported, layout, leaves, members

INLINING = {"alwaysinline": "always", "inlinehint": "hint", "noinline": "never"}


@dataclass
class Data:
    """A constant object: its bytes, and the symbol whose address is at each offset."""

    contents: bytearray
    pointers: dict[int, str] = field(default_factory=dict)


def attributes_file(text: str, program: Program) -> str:
    """The attributes of all that the translated functions of the LLVM module `text` refer to."""
    named = set(re.findall(r"%\w+", "\n".join(program.functions.values())))
    objects = constant_objects(text, program)
    tables = ["version = 1\n"]

    # What a constant points to may come to be named too.
    pending = sorted(named & objects.keys())
    for name in pending:
        tables.append(data_table(name, objects[name]))
        targets = set(objects[name].pointers.values()) - named
        named |= targets
        pending += sorted(targets & objects.keys())

    groups = {group: words.split() for group, words in re.findall(r"^attributes (#\d+) = \{(.*)\}$", text, re.MULTILINE)}
    for name, header in program.headers.items():
        if clif_name(name) in named and (keys := function_keys(name, header, groups, program)):
            tables.append(f'[functions."{clif_name(name)}"]\n' + "".join(f"{key}\n" for key in keys))
    return "\n".join(tables)


def function_keys(name: str, header: str, groups: dict[str, list[str]], program: Program) -> list[str]:
    parameters = header[header.index(name) + len(name):]
    words = [word for group in re.findall(r"#\d+", parameters) for word in groups[group]]
    keys = ['returns = "never"'] * ("noreturn" in words) + ["cold = true"] * ("cold" in words)
    if name in program.functions:
        keys += [f'inline = "{INLINING[word]}"' for word in words if word in INLINING][:1]
        if positions := noalias_positions(Tokens(parameters, program.types)):
            keys.append(f"noalias = {positions}")
    return keys


def noalias_positions(tokens: Tokens) -> list[int]:
    """The CLIF parameters that are `noalias`. An aggregate is one parameter for each of its scalars."""
    positions, position = [], 0
    tokens.eat("(")
    while not tokens.eat(")"):
        ty = tokens.type()
        if "noalias" in attributes(tokens):
            positions.append(position)
        position += len(leaves(ty))
        tokens.next()
        tokens.eat(",")
    return positions


def constant_objects(text: str, program: Program) -> dict[str, Data]:
    """Each object that is never written or replaced, and whose initialiser is plain."""
    objects = {}
    for name, linkage, rest in re.findall(rf"^(@{NAME}) = ([a-z_ ]*?)constant (.*)$", text, re.MULTILINE):
        if not {"private", "internal"} & set(linkage.split()):
            continue
        try:
            tokens = Tokens(rest, program.types)
            ty = tokens.type()
            data = Data(bytearray(layout(ty)[0]))
            initialise(data, 0, ty, tokens)
        except Unsupported:
            continue
        objects[clif_name(name)] = data
    return objects


def initialise(data: Data, at: int, ty: Type, tokens: Tokens) -> None:
    """Reads a constant of type `ty` into `data`."""
    token = tokens.next()
    size = layout(ty)[0]
    if token in ("zeroinitializer", "undef", "poison", "null", "false"):
        return
    if token.startswith("@"):
        data.pointers[at] = clif_name(token)
    elif token == "c":
        escaped = tokens.next()[1:-1].encode()
        data.contents[at:at + size] = re.sub(rb"\\(\\|[0-9A-F]{2})", unescape, escaped)
    elif token in ("[", "{", "<"):
        is_packed = token == "<" and tokens.eat("{")
        for offset, _ in members(ty):
            initialise(data, at + offset, tokens.type(), tokens)
            tokens.eat(",")
        tokens.at += 1 + is_packed
    elif ty[0] == "int" and re.fullmatch(r"true|-?\d+", token):
        number = 1 if token == "true" else int(token) % (1 << ty[1])
        data.contents[at:at + size] = number.to_bytes(size, "little")
    elif ty[0] in ("float", "double") and re.fullmatch(r"0x[0-9A-F]+|[-\d.e+]+", token):
        # LLVM writes even a float's bits as those of a double.
        real = struct.unpack(">d", int(token, 16).to_bytes(8))[0] if token.startswith("0x") else float(token)
        data.contents[at:at + size] = struct.pack("<f" if ty[0] == "float" else "<d", real)
    else:
        raise Unsupported(f"initialiser {token}")


def unescape(escape: re.Match[bytes]) -> bytes:
    return b"\\" if escape[1] == b"\\" else bytes([int(escape[1], 16)])


def data_table(name: str, data: Data) -> str:
    table = f'[data."{name}"]\nbytes = "{data.contents.hex(" ")}"\n'
    if data.pointers:
        table += "pointers = { " + ", ".join(f'{at} = "{target}"' for at, target in data.pointers.items()) + " }\n"
    return table
