"""redis-py with its default options."""

import os
from concurrent.futures import ThreadPoolExecutor

import redis

client, other = (redis.Redis.from_url(os.environ["REDIS_URL"]) for _ in range(2))

accounts = [f"account:{number}" for number in range(30)]
client.mset(dict.fromkeys(accounts, 100))
assert client.mget(accounts) == [b"100"] * 30
assert sorted(client.scan_iter("account:*", count=7)) == sorted(map(str.encode, accounts))
assert client.dbsize() == client.info("keyspace")["db0"]["keys"] == 30
assert not client.info()["cluster_enabled"]

assert client.pipeline().decrby(accounts[0], 5).incrby(accounts[1], 5).execute() == [95, 105]
with client.pipeline() as transaction:
    transaction.watch(*accounts)
    other.incr(accounts[17])
    transaction.multi()
    transaction.set(accounts[0], 0)
    try:
        transaction.execute()
    except redis.WatchError:
        pass
assert client.get(accounts[0]) == b"95"

total = client.register_script("""
    local total = 0
    for number = 0, ARGV[1] - 1 do total = total + redis.call('GET', 'account:' .. number) end
    return total""")
assert total(args=[30]) == 3001

with client.lock("lock", timeout=60):
    assert not other.lock("lock").acquire(blocking=False)

client.sadd("a", 1, 2)
client.sadd("b", 2, 3)
assert client.sinterstore("c", ["a", "b"]) == 1

with ThreadPoolExecutor() as pool:
    popped = pool.submit(other.blpop, ["queue:a", "queue:b", "queue:c"], 60)
    client.rpush("queue:c", "job")
    assert list(popped.result()) == [b"queue:c", b"job"]

with other.pubsub() as listener:
    listener.psubscribe("news.*")
    assert listener.get_message(timeout=60)["type"] == "psubscribe"
    assert client.publish("news.today", "hello") == 1
    assert listener.get_message(timeout=60)["data"] == b"hello"
