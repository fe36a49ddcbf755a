import pytest

from tests import commands


@pytest.mark.once
def test_work_goes_on_after_the_main_thread_has_ended():
    result = commands.succeed(module="tests.engines.after_main")
    assert result.out == "thread True\natexit True\n", result.err
