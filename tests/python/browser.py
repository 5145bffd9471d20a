"""Driving our pages in Chromium, as a person would. It must be on the PATH, or named by the variable CHROMIUM."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from playwright.sync_api import Browser, Page, sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@contextmanager
def chromium() -> Iterator[Browser]:
    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert path, "these tests need Chromium"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@contextmanager
def opened(browser: Browser, path: Path, **options: Any) -> Iterator[Page]:
    """A page in a fresh profile. Afterwards it must have had no error, and have asked for nothing but itself."""
    faults: list[str] = []
    context = browser.new_context(**{"viewport": {"width": 1280, "height": 720}} | options)
    context.on("weberror", lambda error: faults.append(str(error.error)))
    context.on("console", lambda message: faults.append(message.text) if message.type == "error" else None)
    context.on("dialog", lambda dialog: faults.append(f"a dialog: {dialog.message}"))
    own = (path.as_uri(), "blob:", "data:")
    context.on("request", lambda request: None if request.url.startswith(own) else faults.append(request.url))
    page = context.new_page()
    page.goto(path.as_uri())
    yield page
    context.close()
    assert not faults, faults


def save(page: Page, folder: Path) -> Path:
    with page.expect_download() as download:
        page.get_by_role("button", name="Save").click()
    download.value.save_as(path := folder / download.value.suggested_filename)
    return path


def pause_at(page: Page, step: int) -> None:
    """Steps to a frame with the arrow keys."""
    page.keyboard.press("ArrowLeft")
    gap = step - int(page.locator(".time").inner_text().split()[1])
    for _ in range(abs(gap)):
        page.keyboard.press("ArrowRight" if gap > 0 else "ArrowLeft")


def part_in_turn(page: Page) -> tuple[str, str, int, int]:
    """The episode, the agent, and the first and last step."""
    episode, steps = page.locator("#where").inner_text().split(" · ")[1].rsplit(", ", 1)
    start, end = map(int, steps.split(" to "))
    return episode, page.locator("#agent").inner_text(), start, end


def label_all(page: Page, truth: Callable[[str, str, int], str]) -> None:
    """Types each stretch's true subtask, and splits it first wherever that changes."""
    while not page.locator("#left").inner_text().startswith("0 of"):
        episode, agent, start, end = part_in_turn(page)
        name = truth(episode, agent, start)
        change = next((step for step in range(start, end + 1) if truth(episode, agent, step) != name), None)
        if change is not None:
            pause_at(page, change)
            page.keyboard.press("/")
        page.keyboard.type(name + "\n")
