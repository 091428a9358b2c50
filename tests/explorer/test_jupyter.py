"""The page inside a real notebook, in a real browser."""

import json
import os
import secrets
import subprocess
import sys
from contextlib import contextmanager

from playwright.sync_api import expect

import fracomp as fc
from fracomp.models import sir
from tests.explorer.browser import (
    await_curve,
    box,
    button,
    control,
    download,
    drawn,
    free_port,
    is_curve_of,
    is_listening,
    visiting,
    wait_until,
)

CELL = "import fracomp as fc\nfrom fracomp.models import sir\nfc.explore(sir(), 100)"


@contextmanager
def jupyter(folder, token):
    """A server on this machine, which keeps all its files in ``folder``."""
    port = free_port()
    places = "JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"
    own = {name: str(folder / name) for name in places} | {"JUPYTER_TOKEN": token}
    options = f"--no-browser --allow-root --ip=127.0.0.1 --port={port} --expose-app-in-browser"
    # It must not look for news or extensions on the web.
    options += " --LabApp.news_url=None --LabApp.extension_manager=readonly"
    options += " --LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"
    command = [sys.executable, "-m", "notebook", *options.split(), f"--notebook-dir={folder}"]
    with subprocess.Popen(command, env=os.environ | own) as server:
        try:
            wait_until(lambda: is_listening(port))
            yield f"http://127.0.0.1:{port}/"
        finally:
            server.terminate()


def test_a_slider_moves_the_curve_a_download_works_and_a_dead_kernel_is_noticed(browser, tmp_path):
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    cell = dict(cell_type="code", source=CELL, metadata={}, outputs=[], execution_count=None)
    notebook = dict(cells=[cell], metadata=kernel, nbformat=4, nbformat_minor=4)
    (tmp_path / "try.ipynb").write_text(json.dumps(notebook))
    token = secrets.token_hex()
    with (
        jupyter(tmp_path, token) as address,
        visiting(browser, address, f"notebooks/try.ipynb?token={token}", ".jp-Cell") as page,
    ):
        context = "jupyterapp.shell.currentWidget.sessionContext"
        page.wait_for_function(f"{context}.session?.kernel?.connectionStatus == 'connected'")
        page.locator(".jp-Cell .cm-content").first.press("Control+Enter")
        expect(page.locator(".chip").first).to_be_visible()
        await_curve(page, "model", sir())

        control(page, "tau").get_by_role("slider").press("PageUp")
        expect(box(page, "tau")).not_to_have_value("7")
        await_curve(page, "model", sir(tau=float(box(page, "tau").input_value())))

        # In one turn of the browser's loop, so that the notebook sends them as one message.
        burst = """(box, pin) => {
            const type = text => { box.value = text; box.dispatchEvent(new Event("change")) }
            type("4"); pin.click(); type("9")
        }"""
        box(page, "tau").evaluate(burst, button(page, "Pin curves").element_handle())
        assert fc.load(download(page, "↓ Model", tmp_path)).parameters["tau"] == 9
        await_curve(page, "model", sir(tau=9))
        assert is_curve_of(sir(tau=4), drawn(page, "model", "pins")["I, pin 1"])

        expect(page.get_by_text("Python is not answering")).to_be_hidden()
        page.evaluate(f"{context}.restartKernel()")
        control(page, "tau").get_by_role("slider").press("PageUp")
        expect(page.get_by_text("Python is not answering")).to_be_visible()
