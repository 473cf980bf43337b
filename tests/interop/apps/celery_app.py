"""Celery with its broker in database 1 and its results in database 2."""

import os

from celery import Celery, chain, chord, group

PATIENCE_SECONDS = 60
URL = os.environ["REDIS_URL"]

app = Celery("celery_app", broker=f"{URL}/1", backend=f"{URL}/2")


@app.task
def add(left, right):
    return left + right


@app.task
def total(numbers):
    return sum(numbers)


@app.task(bind=True, acks_late=True)
def succeed_at_third_try(task):
    if task.request.retries < 2:
        raise task.retry(countdown=0.05)
    return task.request.retries


@app.task
def fail():
    raise ValueError("on purpose")


def check():
    def result(signature, **options):
        return signature.apply_async(**options).get(PATIENCE_SECONDS, propagate=False)

    assert result(add.s(1, 2)) == 3
    assert result(add.s(2, 3), queue="urgent", priority=6) == 5
    assert result(group(add.s(n, n) for n in range(20))) == list(range(0, 40, 2))
    assert result(chain(add.s(1, 1), add.s(10), add.s(100))) == 112
    assert result(chord((add.s(n, 1) for n in range(10)), total.s())) == 55
    assert result(succeed_at_third_try.s()) == 2
    assert isinstance(result(fail.s()), ValueError)
    # Remote control goes out over pub/sub, and its answers come back on a list.
    [answer] = app.control.ping(timeout=PATIENCE_SECONDS, limit=1)
    assert list(answer.values()) == [{"ok": "pong"}]
