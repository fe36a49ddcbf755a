import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """Keeps the commands that tests start out of the user's compilation cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("MPLBACKEND", "agg")
        yield


@pytest.fixture(params=["without_jit", "with_jit"])
def variant(request):
    """Wraps a function, as `chex.variants` does for methods of a test case."""
    return jax.jit if request.param == "with_jit" else lambda function: function
