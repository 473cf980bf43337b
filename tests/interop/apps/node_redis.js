// node-redis with its default options.

import assert from "node:assert/strict";
import { createClient, WatchError } from "redis";

const client = await createClient({ url: process.env.REDIS_URL }).connect();
const other = await client.duplicate().connect();

const accounts = Array.from({ length: 30 }, (_, number) => `account:${number}`);
await Promise.all(accounts.map((account) => client.set(account, 100)));
assert.deepEqual(await client.mGet(accounts), Array(30).fill("100"));
const scanned = new Set();
for await (const keys of client.scanIterator({ MATCH: "account:*", COUNT: 7 })) {
  keys.forEach((key) => scanned.add(key));
}
assert.deepEqual(scanned, new Set(accounts));

const transfer = client.multi().decrBy(accounts[0], 5).incrBy(accounts[1], 5);
assert.deepEqual(await transfer.exec(), [95, 105]);
await client.watch(accounts);
await other.incr(accounts[17]);
await assert.rejects(client.multi().set(accounts[0], 0).exec(), WatchError);

await client.hSet("user", { name: "Zoë" });
await client.rename("user", "member");
assert.deepEqual({ ...(await client.hGetAll("member")) }, { name: "Zoë" });

const streams = ["a", "b", "c"].map((key) => ({ key, id: "0" }));
const read = other.xRead(streams, { BLOCK: 60_000 });
const id = await client.xAdd("c", "*", { job: "1" });
assert.ok(JSON.stringify(await read).includes(id));

let deliver;
const message = new Promise((resolve) => (deliver = resolve));
await other.subscribe("news", deliver);
assert.equal(await client.publish("news", "hello"), 1);
assert.equal(await message, "hello");

await Promise.all([client.close(), other.close()]);
