"""Writes the text of a CLIF function, one instruction at a time."""

from __future__ import annotations

from llvm_text import container


class Emitter:
    def __init__(self) -> None:
        self.constants: dict[str, int] = {}
        self.entities: dict[tuple[str, object], str] = {}
        self.counts: dict[str, int] = {}
        self.preamble: list[str] = []
        self.lines: list[str] = []

    def fresh(self, prefix: str) -> str:
        self.counts[prefix] = self.counts.get(prefix, -1) + 1
        return f"{prefix}{self.counts[prefix]}"

    def entity(self, prefix: str, text: str, key: object = None) -> str:
        if (prefix, key or text) not in self.entities:
            self.entities[prefix, key or text] = name = self.fresh(prefix)
            self.preamble.append(f"    {name} = {text}")
        return self.entities[prefix, key or text]

    def emit(self, text: str, count: int = 0) -> list[str]:
        results = [self.fresh("v") for _ in range(count)]
        self.lines.append(f"    {', '.join(results)}{' = ' if results else ''}{text}")
        return results

    def op(self, opcode: str, *args: str) -> str:
        return self.emit(f"{opcode} {', '.join(args)}", 1)[0]

    def iconst(self, width: int, number: int) -> str:
        number &= (1 << width) - 1
        if width > 64:
            return self.op("iconcat", self.iconst(64, number), self.iconst(64, number >> 64))
        value = self.op(f"iconst.i{container(width)}", hex(number))
        self.constants[value] = number
        return value

    def mask(self, value: str, width: int) -> str:
        return value if width == container(width) else self.op("band", value, self.iconst(container(width), 2**width - 1))

    def signed(self, value: str, width: int) -> str:
        if spare := container(width) - width:
            return self.op("sshr", self.op("ishl", value, self.iconst(32, spare)), self.iconst(32, spare))
        return value

    def resize(self, value: str, old: int, new: int, signed: bool = False) -> str:
        signed = signed and new > old
        value = self.signed(value, old) if signed else value
        if container(new) != container(old):
            opcode = "ireduce" if new < old else "sextend" if signed else "uextend"
            value = self.op(f"{opcode}.i{container(new)}", value)
        return self.mask(value, new) if signed or new < old else value
