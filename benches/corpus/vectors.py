"""Translates LLVM's integer vectors. A vector is a list of parts, each a CLIF vector of 128 bits."""

from __future__ import annotations

import re

from clif_text import Emitter
from llvm_text import Tokens, Type, Unsupported, clif_type, is_mask, lane_bits, lanes_per_part

SHIFTS = ("ishl", "ushr", "sshr")
BITWISE = ("band", "bor", "bxor")


def vector_constant(token: str, tokens: Tokens, ty: Type) -> list[int]:
    """Reads the lanes of the constant that starts with `token`."""
    if token in ("undef", "poison", "zeroinitializer"):
        return [0] * ty[1]
    if token not in ("splat", "<"):
        raise Unsupported(f"constant {token}")
    tokens.eat("(")
    lanes = []
    while not tokens.eat(")") and not tokens.eat(">"):
        tokens.type()
        lane = tokens.next()
        lane = {"true": "-1", "false": "0", "undef": "0", "poison": "0"}.get(lane, lane)
        if not re.fullmatch(r"-?\d+", lane):
            raise Unsupported(f"constant {lane}")
        lanes.append(int(lane))
        tokens.eat(",")
    return lanes * ty[1] if token == "splat" else lanes


def by_part(ty: Type, lanes: list[int]) -> list[list[int]]:
    count = lanes_per_part(ty)
    if len(lanes) % count:
        raise Unsupported("vector type")
    return [lanes[start:start + count] for start in range(0, len(lanes), count)]


class Vectors:
    def __init__(self, out: Emitter) -> None:
        self.out = out
        # The parts that are constants with the same number in every lane.
        self.splats: dict[str, int] = {}

    def constant(self, ty: Type, lanes: list[int]) -> list[str]:
        width, parts = lane_bits(ty), []
        for numbers in by_part(ty, lanes):
            packed = sum(number % 2**width << lane * width for lane, number in enumerate(numbers))
            parts.append(self.out.op(f"vconst.{clif_type(ty)}", f"{packed:#034x}"))
            if len(set(numbers)) == 1:
                self.splats[parts[-1]] = numbers[0]
        return parts

    def extract(self, ty: Type, parts: list[str], index: int) -> str:
        part, lane = divmod(index, lanes_per_part(ty))
        return self.out.op("extractlane", parts[part], str(lane))

    def insert(self, ty: Type, parts: list[str], index: int, value: str) -> list[str]:
        part, lane = divmod(index, lanes_per_part(ty))
        return [*parts[:part], self.out.op("insertlane", parts[part], value, str(lane)), *parts[part + 1:]]

    def compare(self, condition: str, ty: Type, a: list[str], b: list[str]) -> list[str]:
        mask = ("vector", ty[1], ("int", 1))
        if is_mask(ty) or lane_bits(ty) != lane_bits(mask):
            raise Unsupported("mask of another width")
        return [self.out.op(f"icmp {condition}", x, y) for x, y in zip(a, b)]

    def binary(self, opcode: str, ty: Type, a: list[str], b: list[str]) -> list[str]:
        if is_mask(ty) and opcode not in BITWISE:
            raise Unsupported("arithmetic on a mask")
        return [self.binary_part(opcode, ty, x, y) for x, y in zip(a, b)]

    def binary_part(self, opcode: str, ty: Type, a: str, b: str) -> str:
        if opcode in (*BITWISE, "iadd", "isub") or (opcode == "imul" and lane_bits(ty) > 8):
            return self.out.op(opcode, a, b)
        if opcode in SHIFTS and b in self.splats:
            return self.out.op(opcode, a, self.out.iconst(32, self.splats[b]))
        # CLIF divides no vector, and shifts all lanes by one amount.
        result = [a]
        for lane in range(lanes_per_part(ty)):
            value = self.out.op(opcode, self.extract(ty, [a], lane), self.extract(ty, [b], lane))
            result = self.insert(ty, result, lane, value)
        return result[0]

    def shuffle(self, ty: Type, parts: list[str], indices: list[int]) -> list[str]:
        if is_mask(ty):
            raise Unsupported("shuffle of a mask")
        return [self.shuffle_part(ty, parts, chosen) for chosen in by_part(ty, indices)]

    def shuffle_part(self, ty: Type, parts: list[str], indices: list[int]) -> str:
        if len(set(indices)) == 1:
            return self.out.op(f"splat.{clif_type(ty)}", self.extract(ty, parts, indices[0]))
        places = [divmod(index, lanes_per_part(ty)) for index in indices]
        sources = sorted({part for part, _ in places})
        if len(sources) > 2:
            raise Unsupported("shuffle of three parts")
        size = lane_bits(ty) // 8
        chosen = [16 * sources.index(part) + size * lane + byte for part, lane in places for byte in range(size)]
        first, last = (self.bitcast("i8x16", parts[source]) for source in (sources[0], sources[-1]))
        shuffled = self.out.op("shuffle", first, last, f"{int.from_bytes(chosen, 'little'):#034x}")
        return self.bitcast(clif_type(ty), shuffled)

    def bitcast(self, clif: str, part: str) -> str:
        return self.out.op(f"bitcast.{clif} little", part)

    def cast(self, opcode: str, old: Type, new: Type, parts: list[str]) -> list[str]:
        if is_mask(old) and new == ("int", old[1]):
            return [self.mask_bits(old, parts)]
        if old[0] != new[0] or (opcode == "bitcast" and (is_mask(old) or is_mask(new))):
            raise Unsupported(f"vector {opcode}")
        if opcode == "bitcast":
            return [self.bitcast(clif_type(new), part) for part in parts]
        if is_mask(old) or is_mask(new):
            return self.cast_mask(opcode, old, new, parts)
        if lane_bits(new) == 2 * lane_bits(old):
            widen = "swiden" if opcode == "sext" else "uwiden"
            return [self.out.op(f"{widen}_{half}", part) for part in parts for half in ("low", "high")]
        if lane_bits(old) == 2 * lane_bits(new):
            halves = [self.bitcast(clif_type(new), part) for part in parts]
            return self.shuffle(new, halves, list(range(0, 2 * new[1], 2)))
        raise Unsupported(f"vector {opcode}")

    def cast_mask(self, opcode: str, old: Type, new: Type, parts: list[str]) -> list[str]:
        if lane_bits(old) != lane_bits(new):
            raise Unsupported("mask of another width")
        if opcode == "sext":
            return parts
        low_bits = self.binary("band", old, parts, self.constant(old, [1] * old[1]))
        return low_bits if opcode == "zext" else [self.out.op("ineg", part) for part in low_bits]

    def mask_bits(self, mask: Type, parts: list[str]) -> str:
        """The integer that has one bit for each lane."""
        number = self.out.iconst(64, 0)
        for index, part in enumerate(parts):
            shift = self.out.iconst(32, index * lanes_per_part(mask))
            number = self.out.op("bor", number, self.out.op("ishl", self.out.op("vhigh_bits.i64", part), shift))
        return self.out.resize(number, 64, mask[1])
