import pytest

import hjax
from hjax.files import delimited


@pytest.fixture(params=["short", "long"])
def load(tmp_path, request, monkeypatch):
    """Every rule holds for both parsers."""
    if request.param == "long":
        monkeypatch.setattr(delimited, "BLOCK", 8)

    def load(content, **options):
        path = tmp_path / "model.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return hjax.load(path, **{"discount": 0.9} | options)

    return load
