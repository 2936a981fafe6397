"""Sharded arrays, on several CPU devices and across two processes on loopback."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.sweep
COMMAND = [sys.executable, "-W", "error", str(Path(__file__).with_name("sharded_checks.py"))]


def run_together(*argument_lists):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen(COMMAND + arguments, **pipes) for arguments in argument_lists]
    try:
        for process in processes:
            output = process.communicate(timeout=1100)[0]
            assert process.returncode == 0 and "checked" in output, output
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_several_devices(axis_type):
    run_together([axis_type])


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together(["Auto", "0", port], ["Auto", "1", port])
