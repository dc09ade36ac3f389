"""Runs the test server in the foreground, for trying ``sirf`` against CDMI."""

import argparse
import shlex
import signal
import sys
import tempfile
from contextlib import suppress

from tests.servers.cdmi import MODES, CdmiServer


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.servers.cdmi", description=__doc__)
    parser.add_argument("--mode", choices=MODES, default="1.1", help="the server to imitate")
    parser.add_argument("--port", type=int, default=0, help="on 127.0.0.1; a free one by default")
    parser.add_argument("--tls", action="store_true", help="serve HTTPS")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="sirf-cdmi-") as folder, suppress(KeyboardInterrupt):
        try:
            server = CdmiServer(folder, options.mode, secure=options.tls, port=options.port)
        except (OSError, OverflowError) as error:
            sys.exit(f"cannot listen on port {options.port}: {error}")
        with server:
            print(f"# A CDMI test server ({options.mode}). Ctrl-C stops it and discards its data.")
            print("# In another shell:")
            for name, value in server.environment.items():
                print(f"export {name}={shlex.quote(value)}")
            print(f"sirf cdmi probe {server.location('box')}")
            print(f"sirf add {server.location('box')} README.md", flush=True)
            server.closing.wait()


if __name__ == "__main__":
    main()
