import { encodeFields, encodeList } from "./encode.js";
import { hasCode } from "./errors.js";
import * as limits from "./limits.js";
import {
  type CallOptions,
  decodeMessage,
  type StoredMessage,
  type WireMessage,
} from "./message.js";
import type { GroupSpec, GroupStats, TopicSpec } from "./specs.js";
import { has, hasList } from "./transport/answer.js";
import type { Request, Transport } from "./transport/transport.js";
import { checkDate, checkList, checkMap, checkName } from "./validate.js";

export interface ForceOptions extends CallOptions {
  /** Goes ahead even if that discards unconsumed, delayed, undecided or dead messages. */
  force?: boolean | undefined;
}

export interface SeekOptions extends CallOptions {
  /** Only says what the seek would do. */
  dryRun?: boolean | undefined;
}

export interface SeekResult {
  backlogBefore: number;
  backlogAfter: number;
}

export interface Named<Spec> {
  name: string;
  spec: Spec;
}

export interface DeadLetter<Body = unknown> extends StoredMessage<Body> {
  readonly publishedAt: Date;
  readonly deadAt: Date;
  readonly attempts: number;
  readonly reason: string | undefined;
}

/** The dead letters with these ids, or all of them, or all that have this reason. */
export type ReplaySelection = { ids: readonly string[] } | { all: true; reason?: string };

export interface DeadLetterOptions extends CallOptions {
  /** Only those with exactly this reason. An empty one selects those that were given none. */
  reason?: string | undefined;
}

/** A change to a dead letter. What is left out stays as it is. */
export interface Repair<Body = unknown> {
  id: string;
  /** Text, bytes (a `Uint8Array`) or any JSON value. */
  body?: Body | undefined;
  /** Replaces all headers, so `{}` removes them. */
  headers?: Readonly<Record<string, string>> | undefined;
}

export interface RepairResult {
  /** How many dead letters were given back. */
  count: number;
  /** The ids that were not dead. Nothing was done with them. */
  missing: string[];
}

interface WireDeadLetter extends WireMessage {
  publishedAt: string;
  deadAt: string;
  attempts: number;
  reason?: string | null;
}

/** Configures and inspects topics and groups. Lists fetch their pages as they are iterated. */
export class Admin {
  readonly #transport: Transport;

  /** @internal */
  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** Creates the topic, or replaces its whole spec. Returns the spec as stored. */
  async putTopic(
    name: string,
    spec: TopicSpec = {},
    options: CallOptions = {},
  ): Promise<TopicSpec> {
    return this.#call<TopicSpec>("PUT", topicPath(name), "partitions", options, spec);
  }

  async getTopic(name: string, options: CallOptions = {}): Promise<TopicSpec> {
    return this.#call<TopicSpec>("GET", topicPath(name), "partitions", options);
  }

  async deleteTopic(name: string, { force, signal }: ForceOptions = {}): Promise<void> {
    await this.#transport.remove({
      method: "DELETE",
      path: forced(topicPath(name), force),
      signal,
    });
  }

  topics(options: CallOptions = {}): AsyncGenerator<Named<TopicSpec>, void> {
    return this.#list("/v1/topics", "topics", options);
  }

  /** Creates the group, or replaces its whole spec. Returns the spec as stored. */
  async putGroup(name: string, spec: GroupSpec, options: ForceOptions = {}): Promise<GroupSpec> {
    const path = forced(groupPath(name), options.force);
    return this.#call<GroupSpec>("PUT", path, "subscriptions", options, spec);
  }

  async getGroup(name: string, options: CallOptions = {}): Promise<GroupSpec> {
    return this.#call<GroupSpec>("GET", groupPath(name), "subscriptions", options);
  }

  async deleteGroup(name: string, { force, signal }: ForceOptions = {}): Promise<void> {
    await this.#transport.remove({
      method: "DELETE",
      path: forced(groupPath(name), force),
      signal,
    });
  }

  /** Stops the group's deliveries. It works on a managed group, and no put ends it. */
  async pauseGroup(name: string, { signal }: CallOptions = {}): Promise<void> {
    await this.#transport.call({ method: "POST", path: `${groupPath(name)}/pause`, signal });
  }

  async resumeGroup(name: string, { signal }: CallOptions = {}): Promise<void> {
    await this.#transport.call({ method: "POST", path: `${groupPath(name)}/resume`, signal });
  }

  groups(options: CallOptions = {}): AsyncGenerator<Named<GroupSpec>, void> {
    return this.#list("/v1/groups", "groups", options);
  }

  /** The group's counts of messages by state, in total and for each partition. */
  async stats(group: string, options: CallOptions = {}): Promise<GroupStats> {
    return this.#call<GroupStats>("GET", `${groupPath(group)}/stats`, "backlog", options);
  }

  async *deadLetters<Body = unknown>(
    group: string,
    options: DeadLetterOptions = {},
  ): AsyncGenerator<DeadLetter<Body>, void> {
    const path = `${groupPath(group)}/dead-letters`;
    for await (const wire of this.#list<WireDeadLetter>(
      path,
      "messages",
      options,
      options.reason,
    )) {
      yield {
        ...decodeMessage<Body>(wire),
        publishedAt: new Date(wire.publishedAt),
        deadAt: new Date(wire.deadAt),
        attempts: wire.attempts,
        reason: wire.reason ?? undefined,
      };
    }
  }

  /** Gives dead letters back to their group, and returns how many. */
  async replay(group: string, which: ReplaySelection, options: CallOptions = {}): Promise<number> {
    const path = `${groupPath(group)}/dead-letters/replay`;
    return (await this.#call<{ count: number }>("POST", path, "count", options, which)).count;
  }

  /** Changes up to 1,000 dead letters and gives them back. Only this group gets the changes. */
  async repair(
    group: string,
    repairs: readonly Repair[],
    { signal }: CallOptions = {},
  ): Promise<RepairResult> {
    const path = `${groupPath(group)}/dead-letters/replay`;
    if (checkList("repairs", repairs, limits.PAGE).length === 0) return { count: 0, missing: [] };
    const json = encodeList("messages", repairs.map(encodeRepair));
    const expect = has<{ count: number; missing?: string[] }>("count");
    const answer = await this.#transport.call({ method: "POST", path, json, expect, signal });
    return { count: answer.count, missing: answer.missing ?? [] };
  }

  /** Moves the group to another place in all its topics. Its receipts become stale. */
  async seek(
    group: string,
    to: "earliest" | "latest" | Date,
    options: SeekOptions = {},
  ): Promise<SeekResult> {
    const body = { to: typeof to === "string" ? to : checkDate("to", to), dryRun: options.dryRun };
    const path = `${groupPath(group)}/seek`;
    return this.#call<SeekResult>("POST", path, "backlogAfter", options, body);
  }

  /** Cancels a delayed message. Returns false if it is already due, and so is delivered. */
  async cancel(id: string, { signal }: CallOptions = {}): Promise<boolean> {
    const path = `/v1/messages/${checkName("id", id)}/cancel`;
    try {
      await this.#transport.remove({ method: "POST", path, signal });
      return true;
    } catch (error) {
      if (hasCode(error, "conflict")) return false;
      throw error;
    }
  }

  #call<T>(
    method: Request<T>["method"],
    path: string,
    expected: keyof T,
    { signal }: CallOptions,
    body?: object,
  ): Promise<T> {
    const json = body && JSON.stringify(body);
    return this.#transport.call({ method, path, json, expect: has<T>(expected), signal });
  }

  async *#list<T>(
    path: string,
    field: string,
    { signal }: CallOptions,
    reason?: string,
  ): AsyncGenerator<T, void> {
    const query = new URLSearchParams({ limit: String(limits.PAGE) });
    if (reason !== undefined) query.set("reason", reason);
    for (;;) {
      const page = await this.#transport.call<Record<string, unknown>>({
        method: "GET",
        path: `${path}?${query}`,
        expect: hasList(field),
        signal,
      });
      yield* page[field] as T[];
      if (typeof page.next !== "string") return;
      query.set("cursor", page.next);
    }
  }
}

function encodeRepair({ id, body, headers }: Repair): string {
  const fields = { id: checkName("id", id), headers: headers && checkMap("headers", headers) };
  return body === undefined ? JSON.stringify(fields) : encodeFields(body, fields);
}

function topicPath(name: string): string {
  return `/v1/topics/${checkName("topic", name)}`;
}

function groupPath(name: string): string {
  return `/v1/groups/${checkName("group", name)}`;
}

function forced(path: string, force: boolean | undefined): string {
  return force ? `${path}?force=true` : path;
}
