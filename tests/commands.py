"""Runs the hjax command, in this process or as a process of its own."""

import contextlib
import io
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from hjax.cli.main import run

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
MACHINE = ROOT / "experiments" / "examples" / "machine.csv"
PATIENCE = 240  # Seconds. It only keeps a broken test from hanging.


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def assert_refused(self, *words):
        """One line that names the cause."""
        assert self.status != 0
        assert "Traceback" not in self.err
        (line,) = [line for line in self.err.splitlines() if line.startswith("hjax: ")]
        assert all(word in line for word in words), line


def call(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = run(list(map(str, arguments)))
    return Result(status, out.getvalue(), err.getvalue())


@contextlib.contextmanager
def started(*arguments, module="hjax", **environment):
    process = subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    with process:
        try:
            yield process
        finally:
            process.kill()


def finish(process):
    out, err = process.communicate(timeout=PATIENCE)
    return Result(process.returncode, out, err)


def succeed(*arguments, **options):
    with started(*arguments, **options) as process:
        result = finish(process)
    assert result.status == 0, result.out + result.err
    return result


def parts(folder):
    return sorted((folder / "runs").glob("part-*"))


def await_parts(folder, count, process):
    deadline = time.monotonic() + PATIENCE
    while len(parts(folder)) < count:
        assert process.poll() is None, finish(process)
        assert time.monotonic() < deadline
        time.sleep(0.002)
