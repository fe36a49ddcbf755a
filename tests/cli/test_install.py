import tomllib

from tests.commands import ROOT


def test_no_version_is_admitted_that_is_older_than_ci_runs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needed = project["dependencies"] + extras["gymnasium"] + extras["mctx"]
    oldest = "".join(path.read_text() for path in (ROOT / ".ci").glob("*.txt"))
    assert set(needed) == set(oldest.replace("==", ">=").split())
