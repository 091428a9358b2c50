"""Starting and stopping the server from a script."""

import os
import signal
import subprocess
import sys
from urllib.request import ProxyHandler, build_opener

import pytest

SCRIPT = """\
import asyncio, signal, socket
import fracomp as fc
from fracomp.models import sir

with socket.create_server(("127.0.0.1", 0)) as probe:
    port = probe.getsockname()[1]
explorer = fc.explore(sir(), 20)

def serve():
    handler = signal.getsignal(signal.SIGINT)
    explorer.serve(port, browser=False)
    print("Same handler:", signal.getsignal(signal.SIGINT) == handler, flush=True)

async def serve_in_a_loop():
    serve()
    await asyncio.sleep(0)

serve()
asyncio.run(serve_in_a_loop())
signal.signal(signal.SIGINT, lambda *_: print("The script's own handler."))
serve()
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_serve_returns_at_ctrl_c_and_leaves_the_handler_and_the_port_as_they_were():
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    with subprocess.Popen([sys.executable, "-c", SCRIPT], **pipes) as child:
        try:
            for _ in range(3):
                words = child.stdout.readline().split()
                assert words[:2] == ["Serving", "on"], child.stderr.read()
                with build_opener(ProxyHandler({})).open(words[2], timeout=120) as page:
                    assert b"fracomp explorer" in page.read()
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "Same handler: True\n"
            out, err = child.communicate(timeout=60)
        finally:
            child.kill()
    assert (child.returncode, out) == (0, "") and "Traceback" not in err
