import contextlib

import pytest

from tests.support.labs import running_lab


@pytest.fixture
def make_lab():
    """Makes labs that end with the test."""
    with contextlib.ExitStack() as labs:
        yield lambda graph: labs.enter_context(running_lab(graph))
