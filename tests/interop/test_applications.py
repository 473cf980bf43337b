"""Job queues, a cache and client libraries, none changed or told that there is a cluster.

Each program in apps/ checks its own results, and ends with a failure if one is wrong.
"""

import os
import signal
import sys
from contextlib import suppress

import pytest

from servers import ROOT, run, wait_until
from targets import TARGETS, start_target

APPS = ROOT / "tests/interop/apps"


class Application:
    """Runs programs that find their server in REDIS_URL."""

    def __init__(self, servers, server):
        self.servers = servers
        self.environment = ["env", f"REDIS_URL=redis://{server.address}", f"PYTHONPATH={APPS}"]

    def run(self, *command):
        return run(*self.environment, *command)

    def start_worker(self, *command):
        worker = self.servers.program(["setsid", *self.environment, *command], port=0)
        worker.launch()
        self.servers.callback(kill_with_children, worker)
        return worker


def kill_with_children(worker):
    with suppress(ProcessLookupError):
        os.killpg(worker.pid, signal.SIGKILL)


@pytest.fixture(params=TARGETS)
def target(request, servers):
    return start_target(servers, request.param)


@pytest.fixture
def app(servers, target):
    return Application(servers, target)


def test_celery(app, target):
    celery = [sys.executable, "-m", "celery", "--app", "celery_app"]
    worker = app.start_worker(*celery, "worker", "--concurrency", 2, "--queues", "celery,urgent")
    app.run(sys.executable, "-c", "import celery_app; celery_app.check()")
    worker.stop()
    broker, backend = target.client(db=1), target.client(db=2)
    assert broker.keys("_kombu.binding.*") and not broker.keys("celery-task-meta-*")
    assert backend.keys("celery-task-meta-*") and not backend.keys("_kombu.*")
    assert not broker.exists("unacked", "celery", "urgent")


def test_rq(app, target):
    options = ["--url", f"redis://{target.address}", "--with-scheduler"]
    worker = app.start_worker(sys.executable, "-m", "rq.cli", "worker", *options, "high", "low")
    app.run(sys.executable, "-c", "import rq_app; rq_app.check()")
    assert worker.wait() == 0 and "Received shutdown command" in worker.log()


def test_bullmq(app):
    app.run("node", APPS / "bullmq.js")


def test_sidekiq(app, target):
    jobs = APPS / "sidekiq_jobs.rb"
    worker = app.start_worker("sidekiq", "--require", jobs, "-q", "urgent", "-q", "default")
    app.run("ruby", "-r", jobs, "-e", "check")
    worker.stop()
    client = target.client()
    wait_until("the worker's last statistics", lambda: client.get("stat:processed") == "22")
    assert client.get("stat:failed") == "1"


def test_django_cache(app):
    app.run(sys.executable, APPS / "django_cache.py")


def test_redis_py(app):
    app.run(sys.executable, APPS / "redis_py.py")


@pytest.mark.parametrize("library", ["ioredis", "node_redis"])
def test_javascript_client(app, library):
    app.run("node", APPS / f"{library}.js")
