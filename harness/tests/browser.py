#!/usr/bin/env python3
"""Clicks through the explorer's page in headless Chromium, and leaves screenshots in a folder.

    browser.py GATELIFT FOLDER
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import Page, expect, sync_playwright

SAMPLE = Path(os.path.relpath(Path(__file__).resolve().parents[2] / "samples/arrays.clif"))
HOSTILE_NAME = "<img src=x onerror=alert(1)>&amp;<!--<script>.clif"


def open_page(page: Page, source: Path, *flags: str) -> None:
    path = Path(sys.argv[2]).resolve() / "page.html"
    subprocess.run([sys.argv[1], "opt", source, "--html", path, "-o", "/dev/null", *flags], check=True)
    page.goto(path.as_uri())


def click(page: Page, place: str, text: str) -> None:
    page.locator(f"#{place} button", has_text=text).first.click()


def steps_show_diffs_and_remarks(page: Page, folder: Path) -> None:
    open_page(page, SAMPLE)
    expect(page.locator("#function option")).to_have_text(["%add_scaled", "%chase", "%main"])
    expect(page.locator(".added, .removed")).to_have_count(0)
    click(page, "steps", "version")
    expect(page.locator(".line.removed", has_text="trapz")).to_contain_text("tests before the loop stand in for 1")
    click(page, "steps", "vectorize")
    expect(page.locator(".line.added", has_text="load.i32x4").first).to_be_visible()
    page.keyboard.press("ArrowUp")
    expect(page.locator("#steps [aria-current]")).not_to_contain_text("vectorize")

    click(page, "steps", "version")
    marked = page.locator("[data-name=v2]")
    marked.first.click()
    expect(marked.last).to_have_css("background-color", "rgb(255, 224, 102)")
    page.screenshot(path=folder / "passes.png")
    marked.last.click()
    expect(marked.first).to_have_css("background-color", "rgba(0, 0, 0, 0)")


def the_result_says_what_was_missed(page: Page, folder: Path) -> None:
    page.select_option("#function", "%chase")
    click(page, "steps", "result")
    expect(page.locator(".line", has_text="trapz").first).to_contain_text(re.compile(r"the check stays: `v\d+ ult v1` is not decided"))
    expect(page.locator(".summary")).to_contain_text("the loop stays scalar")
    page.screenshot(path=folder / "missed.png")


def graphs_are_drawn_and_share_their_marks(page: Page, folder: Path) -> None:
    page.select_option("#function", "%add_scaled")
    page.locator("[data-name=block1]").first.click()
    for tab in ["Control flow", "Control dependence", "Gated form", "Loop dependences"]:
        click(page, "tabs", tab)
        expect(page.locator("svg").first.locator("rect").first).to_be_visible()
        page.screenshot(path=folder / f"{tab.lower().replace(' ', '-')}.png")
    click(page, "tabs", "Control flow")
    before = page.locator("svg").first
    expect(before.locator("rect")).to_have_count(4)
    expect(before.locator("[data-name=block1]")).to_have_css("stroke", "rgb(255, 224, 102)")
    before.locator("[data-name=block2]").click()
    click(page, "tabs", "Passes")
    expect(page.locator("[data-name=block2]").first).to_have_css("background-color", "rgb(140, 233, 245)")

    click(page, "tabs", "Machine code")
    expect(page.locator("section")).to_contain_text([re.compile(r"Before\d+ bytes.*mul", re.DOTALL), "pmulld"])
    page.screenshot(path=folder / "machine-code.png")


def names_stay_text(page: Page, folder: Path) -> None:
    (folder / HOSTILE_NAME).write_text("; </script><img src=x>\n" + SAMPLE.read_text())
    open_page(page, folder / HOSTILE_NAME, "--function", "%chase")
    expect(page.locator("#file")).to_contain_text(HOSTILE_NAME)
    expect(page.locator("img")).to_have_count(0)
    expect(page.locator("#notice")).to_contain_text("leaves out 2 functions")


def main() -> None:
    folder, problems = Path(sys.argv[2]), list[str]()
    folder.mkdir(parents=True, exist_ok=True)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(viewport={"width": 1200, "height": 680})
        page.on("pageerror", lambda error: problems.append(error.message))
        page.on("dialog", lambda dialog: problems.append(f"a dialog: {dialog.message}"))
        page.on("request", lambda request: None if request.is_navigation_request() else problems.append(f"a request for {request.url}"))
        for test in [steps_show_diffs_and_remarks, the_result_says_what_was_missed, graphs_are_drawn_and_share_their_marks, names_stay_text]:
            test(page, folder)
            if problems:
                sys.exit(f"FAIL {test.__name__}: {problems}")
            print(f"ok {test.__name__}")


if __name__ == "__main__":
    main()
