"""Serving the explorer, and visiting it in Chromium."""

import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from playwright.sync_api import expect

import fracomp as fc

PATIENCE = 120_000
"""Milliseconds. The first solve on a machine compiles."""
expect.set_options(timeout=PATIENCE)


def find_chromium(playwright):
    """The system's, or Playwright's own, or None."""
    names = "chromium", "chromium-browser", "google-chrome", playwright.chromium.executable_path
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def serving(*arguments):
    """Run Python until it prints an address. At the end Ctrl-C must stop it, with no traceback."""
    with tempfile.TemporaryFile("w+") as errors:
        command = [sys.executable, *map(str, arguments)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as server:
            try:
                if address := re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline()):
                    yield address[0]
                server.send_signal(signal.SIGINT)
                server.wait(20)
            finally:
                server.kill()
        errors.seek(0)
        said = errors.read()
    assert address, said
    assert "Traceback" not in said or arguments[0] == "-c", said


def exploring(*arguments):
    return serving("-m", "fracomp", "explore", "--no-browser", *arguments)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def served(explorer):
    """Serve from this process, which is quicker. Yield the address and a way to press Ctrl-C."""
    port, pressed = free_port(), threading.Event()
    server = threading.Thread(target=explorer.serve, args=(port, False))

    def sleep(seconds):
        if pressed.wait(seconds):
            raise KeyboardInterrupt

    def interrupt():
        pressed.set()
        server.join()

    with patch("fracomp.explorer.server.time", SimpleNamespace(sleep=sleep)):
        server.start()
        try:
            wait_until(lambda: is_listening(port))
            yield f"http://127.0.0.1:{port}/", interrupt
        finally:
            interrupt()


@contextmanager
def showing(browser, explorer):
    with served(explorer) as (address, _), visiting(browser, address) as page:
        yield page


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE / 1000
    while not condition():
        assert time.monotonic() < deadline, "The condition never held."
        time.sleep(0.05)


@contextmanager
def visiting(browser, address, path="", ready="canvas"):
    """The page on a small screen. A request to anywhere else is blocked, and is a failure."""
    faults = []

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    def note(error):
        if "/static/notebook/" not in (error.stack or ""):  # Jupyter has errors of its own.
            faults.append(str(error))

    with browser.new_context(viewport={"width": 1280, "height": 720}) as context:
        context.set_default_timeout(PATIENCE)
        context.route(lambda url: not url.startswith(address), refuse)
        page = context.new_page()
        page.on("pageerror", note)
        page.goto(address + path)
        page.locator(ready).first.wait_for()
        yield page
    assert not faults, faults


def control(page, name):
    return page.locator(".parameter").filter(has=page.get_by_label(name, exact=True))


def box(page, name):
    return page.get_by_role("textbox", name=name, exact=True)


def enter(page, name, text):
    box(page, name).fill(str(text))
    box(page, name).press("Enter")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True).first


def drawn(page, model, kind="curves"):
    """By label, the x and y that the browser holds. New axes leave the old ones for a moment."""
    script = """name => {
        const models = [...Bokeh.documents.at(-1).all_models]
        const {label, x, y} = models.findLast(model => model.name == name).data
        const listed = values => values.length ? Array.from(values) : [values]
        return Array.from(label, (text, i) => [text, listed(x[i]), listed(y[i])])
    }"""
    found = {}
    for label, *line in page.evaluate(script, f"{kind} of {model}"):
        found[label] = np.hstack([found.get(label, [[], []]), line])
    return found


def is_curve_of(model, line, name="I"):
    """Whether a line is what ``solve`` gives at the same times. Bokeh's dates are milliseconds."""
    x, y = line
    t = x if model.start is None else (x - model.start.timestamp() * 1000) / 86_400_000
    t, first = np.unique(t.round(9), return_index=True)
    expected = fc.solve(model, t)[name]
    return y[first] == pytest.approx(expected, abs=5e-6 * np.abs(expected).max())


def await_curve(page, title, model, name="I"):
    wait_until(lambda: is_curve_of(model, drawn(page, title)[name], name))


def download(page, label, folder):
    """Press the first such button, by the keyboard."""
    with page.expect_download() as coming:
        button(page, label).press("Enter")
    coming.value.save_as(path := Path(folder, coming.value.suggested_filename))
    return path


def cut_text(page):
    """The text that is wider than the room it has, and whatever the page is too narrow for."""
    script = """() => {
        const all = root => [...root.querySelectorAll("*")].flatMap(
            part => [part, ...(part.shadowRoot ? all(part.shadowRoot) : [])])
        const kinds = "h1, h2, h3, p, th, td, label, input[type=text], button, .scroll, .wide, .r0"
        return all(document)
            .filter(part => part.matches(kinds) && part.clientWidth > 1)
            .filter(part => part.scrollWidth > part.clientWidth + 1
                || part.getBoundingClientRect().right > innerWidth)
            .map(part => part.value || part.textContent || part.outerHTML.slice(0, 60))
    }"""
    return page.evaluate(script)
