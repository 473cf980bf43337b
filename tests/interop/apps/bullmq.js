// BullMQ with no hash tag in its prefix. Its scripts build key names that they do not declare.

import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const PATIENCE_MS = 60_000;
const options = { connection: { url: process.env.REDIS_URL } };

const tasks = {
  double: (job) => 2 * job.data.number,
  sum: async (job) => Object.values(await job.getChildrenValues()).reduce((a, b) => a + b),
  flaky: (job) => (job.attemptsMade < 2 ? Promise.reject(new Error("not yet")) : "done"),
  fail: () => Promise.reject(new Error("on purpose")),
};

const queue = new Queue("work", options);
const events = new QueueEvents("work", options);
const flows = new FlowProducer(options);
const workers = ["work", "work", "parts"].map(
  (name) => new Worker(name, async (job) => tasks[job.name](job), { ...options, concurrency: 3 }),
);
const everything = [...workers, flows, events, queue];
const errors = [];
everything.forEach((part) => part.on("error", (error) => errors.push(error)));
await events.waitUntilReady();

const result = async (job) => (await job).waitUntilFinished(events, PATIENCE_MS);
const double = (number) => ({ name: "double", data: { number } });

const numbers = [...Array(30).keys()];
const results = [];
for (const job of await queue.addBulk(numbers.map(double))) {
  results.push(await result(job));
}
assert.deepEqual(
  results,
  numbers.map((number) => 2 * number),
);
assert.equal(await result(queue.add("double", { number: 4 }, { delay: 100, priority: 2 })), 8);
assert.equal(await result(queue.add("flaky", {}, { attempts: 3, backoff: 20 })), "done");
await assert.rejects(result(queue.add("fail", {})), /on purpose/);

const children = [1, 2, 3].map((number) => ({ ...double(number), queueName: "parts" }));
const flow = await flows.add({ name: "sum", queueName: "work", children });
assert.equal(await result(flow.job), 12);

const counts = await queue.getJobCounts("completed", "failed", "waiting", "active");
assert.deepEqual([counts.completed, counts.failed, counts.waiting, counts.active], [33, 1, 0, 0]);
assert.equal((await queue.getWorkers()).length, 2);
await queue.obliterate();
assert.equal(await queue.getCompletedCount(), 0);

await Promise.all(everything.map((part) => part.close()));
assert.deepEqual(errors, []);
