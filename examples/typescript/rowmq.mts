// Calls to a RowMQ broker, which are repeated until it answers.

import { setTimeout as sleep } from "node:timers/promises";

const BASE = (process.env.ROWMQ_URL ?? "http://127.0.0.1:7450").replace(/\/$/, "");
const TOKEN = process.env.ROWMQ_TOKEN?.trim();
const RETRY_MILLIS = 300_000;
const SHORT_WAIT = "500ms";
const TRANSIENT = [408, 429, 502, 503, 504];

/** The program was told to stop before a call was answered. */
export class Stopped extends Error {}

const stop = new AbortController();
export const stopping = stop.signal;

/** Runs a program. SIGTERM and Ctrl-C abort `stopping`, and interrupt no request. */
export async function run(main: (args: string[]) => Promise<void>) {
  for (const signal of ["SIGTERM", "SIGINT"]) {
    process.on(signal, () => {
      stop.abort();
      console.error("stopping");
    });
  }
  await main(process.argv.slice(2)).catch((error: Error) => {
    console.error(`error: ${error.message}`);
    process.exitCode = 1;
  });
}

/** Returns the answer's JSON. Every attempt carries the same idempotency `key`. */
export async function call<T>(
  method: string,
  path: string,
  body: object,
  key?: string,
): Promise<T> {
  const url = new URL(BASE + path);
  const headers = new Headers({ "Content-Type": "application/json" });
  if (TOKEN) headers.set("Authorization", `Bearer ${TOKEN}`);
  if (key) headers.set("Idempotency-Key", key);
  const request = { method, headers, body: JSON.stringify(body) };

  const deadline = Date.now() + RETRY_MILLIS;
  for (let backoff = 200; ; backoff = Math.min(backoff * 2, 5000)) {
    let pause = backoff * (0.5 + Math.random() / 2);
    let reason: string;
    let refused = false;
    try {
      const response = await fetch(url, { ...request, signal: AbortSignal.timeout(30_000) });
      const text = await response.text();
      if (response.ok) return JSON.parse(text || "null") as T;
      reason = `${response.status} ${text}`;
      refused = !TRANSIENT.includes(response.status);
      if (response.status === 504 && "wait" in body) {
        // A proxy has ended a long poll. The next ones are shorter too.
        body.wait = SHORT_WAIT;
        request.body = JSON.stringify(body);
      }
      pause = Math.max(pause, 1000 * Number(response.headers.get("Retry-After")) || 0);
    } catch (error) {
      reason = String((error as Error).cause ?? error);
    }

    if (refused || Date.now() + pause > deadline) throw new Error(reason);
    console.error(`retrying: ${reason}`);
    await sleep(pause, null, { signal: stopping }).catch(() => {
      throw new Stopped("stopped without an answer");
    });
  }
}
