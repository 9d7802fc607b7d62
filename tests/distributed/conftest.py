import pytest

from tests.distributed.executors import Inline


@pytest.fixture
def inline():
    return Inline()
