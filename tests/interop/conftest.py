"""Fixtures that start servers, and show their logs when a test fails."""

import pytest

from servers import Servers

SHOWN_LOG_LINES = 40


@pytest.fixture
def servers():
    """Starts servers that end with the test."""
    with Servers() as started:
        yield started


@pytest.fixture(scope="module")
def module_servers():
    """Starts servers that the tests of one file share."""
    with Servers() as started:
        yield started


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed:
        fixtures = getattr(item, "funcargs", {}).values()
        for server in (s for value in fixtures if isinstance(value, Servers) for s in value.all):
            tail = server.log().splitlines()[-SHOWN_LOG_LINES:]
            report.sections.append((" ".join(server.command), "\n".join(tail)))
    return report
