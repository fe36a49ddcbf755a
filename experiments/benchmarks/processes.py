"""The `hjax` command as a whole process: its start, and one process against two."""

import functools
import json
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.measure import timed

_COMMAND = [sys.executable, "-m", "hjax"]
_TABLE = Path(__file__).parents[1] / "examples" / "machine.csv"


def start_table(quick: bool) -> pd.DataFrame:
    """`hjax solve` on a small file, first with an empty compilation cache."""
    command = [*_COMMAND, "solve", str(_TABLE), "--discount=0.95", "--format=json"]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        call = functools.partial(
            subprocess.check_output, command, env=environment, stderr=subprocess.DEVNULL
        )
        calls = [timed(call) for _ in range(2 if quick else 6)]
    if any(json.loads(output)["error_bound"] > 1e-7 for output, _ in calls):
        raise RuntimeError("hjax solve did not converge")
    bare = functools.partial(subprocess.check_call, [sys.executable, "-c", "import jax"])
    seconds = {
        "hjax solve, empty cache": calls[0][1],
        "hjax solve, later calls": np.median([took for _, took in calls[1:]]),
        "import jax alone": timed(bare)[1],
    }
    return pd.DataFrame(seconds.items(), columns=["process", "seconds"])


def scaling_table(quick: bool) -> pd.DataFrame:
    """The default sweep from start to end, with each process pinned to a core of its own."""
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        return pd.DataFrame({"note": ["needs Linux and two cores"]})
    flags = ["--worlds=4", "--size=3", "--h=1", "--m=1"] if quick else ["--worlds=512"]
    cores, rows, results = sorted(os.sched_getaffinity(0)), [], []
    with tempfile.TemporaryDirectory() as folder:
        if not quick:  # Fills the compilation cache for both.
            _sweep(["--worlds=16", f"--out={folder}/warm"], cores[:1])
        for count in 1, 2:
            out = Path(folder, str(count))
            _, seconds = timed(functools.partial(_sweep, [*flags, f"--out={out}"], cores[:count]))
            results.append(pd.read_parquet(out / "runs"))
            rows.append({"processes": count, "runs_per_s": len(results[-1]) / seconds})
    pd.testing.assert_frame_equal(*results)
    return pd.DataFrame(rows).assign(ratio=lambda x: x.runs_per_s / x.runs_per_s[0])


def _sweep(flags: list[str], cores: list[int]) -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    team = [f"--coordinator=127.0.0.1:{port}", f"--num_processes={len(cores)}"]
    started = [
        subprocess.Popen(
            [*_COMMAND, "sweep", *flags, *[*team, f"--process_id={index}"] * (len(cores) > 1)],
            preexec_fn=functools.partial(os.sched_setaffinity, 0, {core}),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        for index, core in enumerate(cores)
    ]
    if max(abs(process.wait()) for process in started):
        raise RuntimeError(f"hjax sweep {' '.join(flags)} failed")
