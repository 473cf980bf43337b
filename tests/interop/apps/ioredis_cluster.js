// ioredis's cluster client, directly on the nodes.

import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";

const seeds = [process.argv[2]];
const client = new Redis.Cluster(seeds);
const reader = new Redis.Cluster(seeds, { scaleReads: "slave" });
const subscriber = new Redis.Cluster(seeds, { shardedSubscribers: true });

const keys = Array.from({ length: 50 }, (_, number) => `key:${number}`);
await Promise.all(keys.map((key) => client.set(key, key)));
assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);
assert.equal(client.nodes("master").length, 3);

assert.deepEqual(await client.multi().incr("{user}:a").incr("{user}:b").exec(), [
  [null, 1],
  [null, 1],
]);
await assert.rejects(client.mget(keys), /CROSSSLOT/);

await Promise.all(client.nodes("master").map((master) => master.wait(1, 0)));
assert.deepEqual(await Promise.all(keys.map((key) => reader.get(key))), keys);

await subscriber.ping();
await subscriber.subscribe("news");
await subscriber.ssubscribe("local");
const received = Promise.all([once(subscriber, "message"), once(subscriber, "smessage")]);
await client.publish("news", "to all");
await client.spublish("local", "to one shard");
const [[, message], [, shardMessage]] = await received;
assert.deepEqual([message, shardMessage], ["to all", "to one shard"]);

for (const connection of [client, reader, subscriber]) {
  connection.disconnect();
}
