"""A real Chromium that cannot leave this machine."""

import re
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright


@contextmanager
def chromium():
    if not (program := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("needs Chromium on the PATH, as from `apt-get install chromium`")
    with sync_playwright() as playwright:
        expect.set_options(timeout=60_000)
        # No name resolves, so neither the page nor the browser can leave this machine.
        yield playwright.chromium.launch(
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        )


@contextmanager
def watched_page(browser, url, token=""):
    """Fails the test if a script breaks, or if the page asks anything of another host."""
    context = browser.new_context(http_credentials={"username": "", "password": token}, base_url=url)
    context.set_default_timeout(60_000)
    opened, faults = context.new_page(), []
    opened.on("pageerror", faults.append)
    opened.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
    opened.on("request", lambda sent: re.match(r"(blob:)?http://127.0.0.1|data:", sent.url) or faults.append(sent.url))
    yield opened
    context.close()
    assert not faults
