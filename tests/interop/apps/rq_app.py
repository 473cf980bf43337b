"""RQ with two queues, dependencies, retries and a schedule. It ends by stopping the worker."""

import os
from datetime import timedelta

from redis import Redis
from rq import Queue, Retry, Worker, get_current_job
from rq.command import send_shutdown_command

PATIENCE_SECONDS = 60


def add(left, right):
    return left + right


def sum_dependencies():
    return sum(job.return_value() for job in get_current_job().fetch_dependencies())


def succeed_at_second_try():
    if get_current_job().connection.incr("tries") < 2:
        raise ValueError("not yet")
    return "done"


def fail():
    raise ValueError("on purpose")


def check():
    # By default redis-py gives up on any reply after five seconds, that of a blocking read too.
    connection = Redis.from_url(os.environ["REDIS_URL"], socket_timeout=2 * PATIENCE_SECONDS)
    high, low = (Queue(name, connection=connection) for name in ("high", "low"))

    def result(job):
        return job.latest_result(timeout=PATIENCE_SECONDS)

    scheduled = low.enqueue_in(timedelta(milliseconds=100), add, 20, 1)
    failing = high.enqueue(fail)
    retried = high.enqueue(succeed_at_second_try, retry=Retry(max=1))
    parts = [(high if n % 2 else low).enqueue(add, n, n) for n in range(6)]
    whole = low.enqueue(sum_dependencies, depends_on=parts)

    assert result(whole).return_value == 30
    assert result(scheduled).return_value == 21
    assert "on purpose" in result(failing).exc_string
    assert retried.return_value(refresh=True) == "done"
    assert high.failed_job_registry.get_job_ids() == [failing.id]
    assert len(high) == len(low) == 0
    [worker] = Worker.all(connection=connection)
    send_shutdown_command(connection, worker.name)
