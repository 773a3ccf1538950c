import logging

import pytest


@pytest.fixture
def warned(caplog):
    """Gives the warnings since it was last called."""
    log = logging.getLogger("hsfem")
    log.addHandler(caplog.handler)

    def since():
        text = "\n".join({r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING})
        caplog.clear()
        return text

    yield since
    log.removeHandler(caplog.handler)
