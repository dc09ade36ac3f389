"""moto's S3 server on loopback, in a process of its own."""

import socket
import subprocess
import sys
import time

from tests.servers.swift_server import free_ports

# It ends when its standard input does, so that it cannot outlive whoever started it.
_SERVE = """
import functools, gc, logging, os, sys
gc.set_threshold(20_000)
from botocore import utils
from moto import backends
from moto.server import ThreadedMotoServer
# For each request, it would look through its own folders to see which services it has.
services = list(backends.list_of_moto_modules())
backends.list_of_moto_modules = lambda: services
# A quarter of each listing goes on reading the same dates again.
utils.parse_timestamp = functools.cache(utils.parse_timestamp)
logging.disable(logging.INFO)
ThreadedMotoServer("127.0.0.1", int(sys.argv[1]), verbose=False).start()
sys.stdin.read()
os._exit(0)
"""


class S3Server:
    def __init__(self):
        (self.port,) = free_ports(1)
        self.url = f"http://127.0.0.1:{self.port}"
        self.env = {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "not-a-real-secret",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def __enter__(self):
        self._process = subprocess.Popen(
            [sys.executable, "-c", _SERVE, str(self.port)],
            env={**self.env, "MOTO_PORT": str(self.port)},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        deadline = time.monotonic() + 120
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return self
            time.sleep(0.05)
        self.__exit__()
        raise RuntimeError("moto's server did not start; install the test extra")

    def __exit__(self, *_):
        with self._process:
            self._process.kill()

    def client(self):
        """Return a boto3 client, to look behind the store's back."""
        return boto3_client(self.env)


def boto3_client(env):
    import boto3

    return boto3.client(
        "s3",
        endpoint_url=env["AWS_ENDPOINT_URL"],
        region_name=env["AWS_DEFAULT_REGION"],
        aws_access_key_id=env["AWS_ACCESS_KEY_ID"],
        aws_secret_access_key=env["AWS_SECRET_ACCESS_KEY"],
    )
