import pytest
from playwright.sync_api import sync_playwright

from fracomp.explorer import Explorer
from tests.explorer.browser import find_chromium


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        if (path := find_chromium(playwright)) is None:
            pytest.skip("No Chromium: install the system's, or run 'playwright install chromium'.")
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def explorer_of(command, monkeypatch):
    """The explorer that ``fracomp explore`` would serve, given the rest of its line."""

    def run(line):
        made = []
        with monkeypatch.context() as patch:
            patch.setattr(Explorer, "serve", lambda explorer, *_: made.append(explorer))
            status, _, errors = command(f"explore {line}")
        assert status == 0, errors
        return made[0]

    return run
