import csv
import json

import numpy as np
import pytest

from tests import commands
from tests.commands import MACHINE, call

HEADER = "state,action,next_state,probability,reward\n"


def test_json_has_the_labels_and_the_closed_form():
    answer = json.loads(commands.succeed("solve", MACHINE, "--discount=0.95", "--format=json").out)
    good = (10 - 0.95 * 0.2 * 4) / (1 - 0.95 * 0.8 - 0.95**2 * 0.2)
    values = [good, 0.95 * good - 4, (0.95 * 0.75 * good - 30) / (1 - 0.95 * 0.25), 0]
    assert answer["states"] == ["good", "worn", "broken", "sold"]
    assert answer["policy"] == ["run", "service", "repair", None]
    assert answer["terminal"] == ["sold"]
    assert np.abs(np.subtract(answer["values"], values)).max() <= answer["error_bound"] <= 1e-7


def test_the_table_and_a_solve_that_is_cut_short():
    result = call("solve", MACHINE, "--discount=0.95")
    assert result.status == 0
    assert "(terminal)" in result.out and "Error bound" in result.out
    result = call("solve", MACHINE, "--discount=0.95", "--max_iterations=1")
    result.assert_refused("not converged", "--max_iterations")
    assert result.status == 3


def test_a_long_solve_goes_on_through_its_stages():
    flags = "--discount=0.95", "--format=json", "--h=1", "--m=1"
    short, full = (call("solve", MACHINE, *flags, *more) for more in (["--max_iterations=100"], []))
    assert (short.status, full.status) == (3, 0)
    assert json.loads(short.out)["error_bound"] > 1e-7 >= json.loads(full.out)["error_bound"]


def test_labels_stay_text_in_a_csv(tmp_path):
    (tmp_path / "in.csv").write_text(HEADER + "=1+1,@go,-1,1,2\n")
    result = call("solve", tmp_path / "in.csv", "--discount=0", f"--out={tmp_path}/out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row[:3] for row in rows[1:]] == [["'=1+1", "'@go", "2.0"], ["-1", "", "0.0"]]
    assert "Terminal" in result.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([MACHINE], "no discount"),
        ([MACHINE, "--discount=1"], "0.9999"),
        ([MACHINE, "--discount=high"], "'high' is not a number"),
        ([MACHINE, "--discont=0.9"], "did you mean --discount"),
        ([MACHINE, "--discount=0.9", "--format=xml"], "table, csv, json"),
        ([MACHINE, "--discount=0.9", f"--out={MACHINE}"], "overwrite"),
        (["nowhere.csv", "--discount=0.9"], "nowhere.csv: No such file"),
        ([], "FILE is missing"),
    ],
)
def test_mistakes_get_one_line(arguments, words):
    call("solve", *arguments).assert_refused(words)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flagfile_as_windows_saves_it(encoding, tmp_path):
    flags = tmp_path / "flags.txt"
    flags.write_bytes("--discount=0.95\r\n\r\n# As JSON.\r\n--format=json\r\n".encode(encoding))
    expected = call("solve", MACHINE, "--discount=0.95", "--format=json")
    assert expected.status == 0
    assert call("solve", MACHINE, "--flagfile", flags) == expected
    call("solve", MACHINE, f"--flagfile={flags}2").assert_refused("flags.txt2", "No such file")
