import tomllib

from tests.commands import ROOT


def test_no_version_is_admitted_that_is_older_than_ci_runs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needed = project["dependencies"] + extras["gymnasium"] + extras["mctx"]
    oldest = (ROOT / ".ci" / "colab.txt").read_text().replace("==", ">=").split()
    # Colab has an older absl-py than CI can install beside mctx, and chex follows it.
    assert {x for x in needed if not x.startswith(("absl-py", "chex"))} == set(oldest)
