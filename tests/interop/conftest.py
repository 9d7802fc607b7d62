import jax.monitoring
import pytest

_compiled = []


def _note(event, duration, **details):
    if event.endswith("jaxpr_to_mlir_module_duration"):
        _compiled.append(details)


@pytest.fixture(scope="session")
def compilations():
    """A list that grows whenever JAX has to build a program."""
    jax.monitoring.register_event_duration_secs_listener(_note)
    jax.jit(lambda x: x)(0)
    assert _compiled, "JAX no longer reports this event"
    return _compiled
