// ioredis's Sentinel client. It counts in the key "ioredis" until the key "stop" is set.

import { setTimeout as sleep } from "node:timers/promises";
import Redis from "ioredis";

const sentinels = process.argv.slice(2).map((port) => ({ host: "127.0.0.1", port: Number(port) }));
const client = new Redis({ sentinels, name: "m", maxRetriesPerRequest: null });
client.on("error", (error) => console.log(error.message));

while (!(await client.exists("stop"))) {
  await client.incr("ioredis");
  await sleep(20);
}
client.disconnect();
