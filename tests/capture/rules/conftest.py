import pytest

from tests.capture.make import Scene


@pytest.fixture
def scene(tmp_path):
    return Scene(tmp_path)
