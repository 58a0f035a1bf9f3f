#!/usr/bin/env python3
"""Draws the README's chart from the table of CPU time in docs/performance.md."""

from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
SERIES = [("gatelift", "#1657c7"), ("LLVM -O2's mid-end, then Cranelift", "#e08a1e"), ("clang or rustc -O2", "#a9b1bd")]
LEFT, TOP, ROW, BAR, LONGEST_BAR = 130, 62, 42, 11, 550


def speed_ups() -> list[tuple[str, list[float]]]:
    section = (DOCS / "performance.md").read_text().split("## Generated code")[1].split("\n## ")[0]
    rows = [[cell.strip(" *") for cell in line.split("|")[1:]] for line in section.splitlines() if line.startswith("|")]
    return [(row[0], [float(cell) for cell in row[1:4]]) for row in rows[2:]]


def main() -> None:
    rows = speed_ups()
    unit = int(LONGEST_BAR / max(max(ratios) for _, ratios in rows))
    bottom = TOP + ROW * len(rows)
    parts = ['<rect width="100%" height="100%" fill="#fff"/>',
             '<text x="10" y="20" font-size="14" font-weight="bold">Speed-up over stock Cranelift, in CPU time</text>']
    for (label, colour), x in zip(SERIES, [LEFT, LEFT + 85, LEFT + 340]):
        parts.append(f'<rect x="{x}" y="34" width="11" height="11" fill="{colour}"/><text x="{x + 16}" y="44">{label}</text>')
    for index, (name, ratios) in enumerate(rows):
        top = TOP + ROW * index
        parts.append(f'<text x="{LEFT - 8}" y="{top + 21}" text-anchor="end">{name}</text>')
        for place, (ratio, (_, colour)) in enumerate(zip(ratios, SERIES)):
            y, width = top + BAR * place, round(unit * ratio)
            parts.append(f'<rect x="{LEFT}" y="{y}" width="{width}" height="{BAR - 1}" fill="{colour}"/>'
                         f'<text x="{LEFT + width + 4}" y="{y + 9}" font-size="10">{ratio:.2f}</text>')
    parts.append(f'<path d="M{LEFT + unit} {TOP - 6}V{bottom}" stroke="#1c2128" stroke-dasharray="3 3"/>'
                 f'<text x="{LEFT + unit}" y="{bottom + 14}" text-anchor="middle">stock</text>')
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{bottom + 24}" font-family="sans-serif" font-size="12" fill="#1c2128">'
    (DOCS / "speed-up.svg").write_text("\n".join([opening, *parts, "</svg>\n"]))


if __name__ == "__main__":
    main()
