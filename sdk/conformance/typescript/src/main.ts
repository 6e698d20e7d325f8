import { context, propagation, ROOT_CONTEXT } from "@opentelemetry/api";
import { Client } from "rowmq";
import { consume } from "./consume.js";
import { measure, measurePlain } from "./measure.js";
import { call, finishCall, fromError, type Line, parseLine, toMessage, write } from "./protocol.js";

let client: Client;

async function collect<T>(items: AsyncIterable<T>, pick: (item: T) => unknown): Promise<unknown[]> {
  const all = [];
  for await (const item of items) all.push(pick(item));
  return all;
}

// The modules that take long to load are imported by the commands that need them.
const commands: Record<string, (command: Line) => unknown> = {
  async connect(command) {
    if (command.tracing) (await import("./tracing.js")).startTracing();
    client = new Client(command);
  },
  urls: () => client.urls,
  publish: ({ topic, messages }) =>
    Promise.all(
      (messages as Line[]).map(toMessage).map(({ body, ...options }) =>
        client.publish(topic, body, options).then(
          (ok) => ({ ok }),
          (error) => ({ error: fromError(error) }),
        ),
      ),
    ),
  publishBatch: ({ topic, messages, idempotencyKey }) =>
    client.publishBatch(topic, messages.map(toMessage), { idempotencyKey }),
  transact: ({ producer, messages, ...options }) =>
    client.transact(
      producer,
      messages.map(toMessage),
      async (transaction) => (await call({ transaction })).outcome,
      options,
    ),
  check: ({ producer }) =>
    client.checkTransactions(
      producer,
      async ({ id }, { signal }) => (await call({ transaction: id }, signal)).outcome,
    ),
  consume: (command) => consume(client, command),
  outbox: async (command) => (await import("./databases.js")).addToOutbox(command),
  putTopic: async ({ name, partitions }) =>
    (await client.admin.putTopic(name, { partitions })).partitions,
  async putGroup({ name, topic, mode, leaseMs }) {
    await client.admin.putGroup(name, {
      subscriptions: [{ topic }],
      mode,
      lease: leaseMs && `${leaseMs}ms`,
    });
  },
  pauseGroup: ({ name }) => client.admin.pauseGroup(name),
  resumeGroup: ({ name }) => client.admin.resumeGroup(name),
  async changeGroup({ name }) {
    await client.admin.putGroup(name, { ...(await client.admin.getGroup(name)), paused: true });
  },
  topics: () => collect(client.admin.topics(), ({ name }) => name),
  groups: () => collect(client.admin.groups(), ({ name }) => name),
  deleteTopic: ({ name, force }) => client.admin.deleteTopic(name, { force }),
  deleteGroup: ({ name, force }) => client.admin.deleteGroup(name, { force }),
  async stats({ group }) {
    const { ready, inFlight, retrying, dead, backlog } = await client.admin.stats(group);
    return { ready, inFlight, retrying, dead, backlog };
  },
  deadLetters: ({ group, byReason: reason }) =>
    collect(client.admin.deadLetters(group, { reason }), ({ id, reason }) => ({ id, reason })),
  replay: ({ group, ids, byReason: reason }) =>
    client.admin.replay(group, ids ? { ids } : { all: true, reason }),
  repair: ({ group, repairs }) =>
    client.admin.repair(
      group,
      (repairs as Line[]).map((repair) => ({ ...toMessage(repair), id: repair.id })),
    ),
  seek: async ({ group, to }) => (await client.admin.seek(group, to)).backlogAfter,
  cancel: ({ message }) => client.admin.cancel(message),
  measure: (command) => measure(client, command),
  measurePlain,
};

async function run(command: Line): Promise<void> {
  const { id } = command;
  const replied = command.do === "consume" ? () => process.exit(0) : undefined;
  try {
    const parent = propagation.extract(ROOT_CONTEXT, command);
    const ok = await context.with(parent, () => commands[command.do](command));
    write({ id, ok: ok ?? null }, replied);
  } catch (error) {
    write({ id, error: fromError(error) }, replied);
  }
}

// `readline` would also end a line at U+2028 in some releases of Node.
let unfinished = "";
for await (const chunk of process.stdin.setEncoding("utf8")) {
  const texts = (chunk as string).split("\n");
  texts[0] = unfinished + texts[0];
  unfinished = texts.pop() ?? "";
  for (const line of texts.map(parseLine)) {
    if ("finish" in line) finishCall(line);
    else void run(line);
  }
}
process.exit(0);
