"""``rrff explore`` in a process of its own, and headless Chromium to drive it."""

import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

_SOFTWARE_WEBGL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]


@contextmanager
def served(*arguments):
    """Yields the page's address. The server must end cleanly on Ctrl-C."""
    command = [sys.executable, "-m", "rrff_fenicsx", "explore", *map(str, arguments)]
    with subprocess.Popen(
        [*command, "--no-browser"],
        stdout=subprocess.PIPE,
        text=True,
        # A shell makes its background jobs ignore Ctrl-C, and their children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as server:
        try:
            urls = (word for line in server.stdout for word in line.split() if "://" in word)
            url = next(urls, None)
            assert url, "rrff explore did not start."
            yield url
            server.send_signal(signal.SIGINT)
            assert server.wait(30) == 0
        finally:
            server.kill()


@contextmanager
def chromium():
    """The system's Chromium if there is one, or else that of ``playwright install chromium``."""
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"), args=_SOFTWARE_WEBGL)


def choose(page, menu, option):
    page.locator(f"{menu} .v-field").click()
    page.get_by_role("option", name=option, exact=True).click()
    page.get_by_role("listbox").wait_for(state="hidden")


def enter(page, control, value):
    box = page.locator(f"#input-{control} label input")
    box.fill(str(value))
    box.press("Enter")
