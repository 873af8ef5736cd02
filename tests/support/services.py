"""`bimark serve` on a loopback socket: in a thread of this process, or as the real command."""

import os
import subprocess
import threading
from contextlib import contextmanager

from bimark_provenance.service import create_app
from bimark_provenance.web import connections
from tests.support.processes import BIMARK


@contextmanager
def service_thread(provenance, around=lambda app: app, certificate=None, **options):
    """Yields its URL. ``around`` may wrap the application, and an option may depend on the URL."""
    listener, url = connections.listen("127.0.0.1", 0)
    options = {name: it(url) if callable(it) else it for name, it in options.items()}
    server = connections.server(around(create_app(provenance, **options)), 15)
    server.config.ssl_certfile = certificate
    thread = threading.Thread(target=server.run, args=([listener],))
    thread.start()
    try:
        yield url.replace("http", "https") if certificate else url
    finally:
        server.should_exit = True
        thread.join()


def service_process(*options, port=0, log=None, **environment):
    """A running command, which has its ``url``. The caller ends it."""
    command = [*BIMARK, "serve", "--port", str(port), *map(str, options)]
    process = subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, stderr=log, text=True
    )
    process.url = process.stdout.readline().split()[-1]
    return process
