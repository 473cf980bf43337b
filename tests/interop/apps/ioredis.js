// ioredis with its default options.

import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";

const client = new Redis(process.env.REDIS_URL);
const other = client.duplicate();

const accounts = Array.from({ length: 30 }, (_, number) => `account:${number}`);
await client.mset(accounts.flatMap((account) => [account, 100]));
assert.deepEqual(await client.mget(accounts), Array(30).fill("100"));
const scanned = await client.scanStream({ match: "account:*", count: 7 }).toArray();
assert.deepEqual(new Set(scanned.flat()), new Set(accounts));

assert.deepEqual(await client.multi().decrby(accounts[0], 5).incrby(accounts[1], 5).exec(), [
  [null, 95],
  [null, 105],
]);
await client.watch(accounts);
await other.incr(accounts[17]);
assert.equal(await client.multi().set(accounts[0], 0).exec(), null);

client.defineCommand("total", {
  lua: "local sum = 0 for _, key in ipairs(KEYS) do sum = sum + redis.call('GET', key) end return sum",
});
assert.equal(await client.total(accounts.length, ...accounts), 3001);

const popped = other.brpop("queue:a", "queue:b", "queue:c", 60);
await client.lpush("queue:c", "job");
assert.deepEqual(await popped, ["queue:c", "job"]);

await other.subscribe("news");
const message = once(other, "message");
assert.equal(await client.publish("news", "hello"), 1);
assert.deepEqual(await message, ["news", "hello"]);

await client.select(4);
assert.equal(await client.dbsize(), 0);
await Promise.all([client.quit(), other.quit()]);
