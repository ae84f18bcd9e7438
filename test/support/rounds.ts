// Runs that wait for tools, on an upstream whose every response a test gives.

import { expect, vi } from "vitest";

/** Unlike `expect.poll`, it works in concurrent tests. */
export const until = (isSo) => vi.waitUntil(isSo, { timeout: 60_000, interval: 50 });

export const callOf = (id, name = "refund", args = "{}") => ({ id, name, arguments: args });

export const outputsOf = (outputs) => Object.entries(outputs).map(([toolCallId, output]) => ({ toolCallId, output }));

export const refusing =
  (status, message = "Not now.", headers = {}) =>
  (reply) =>
    reply.json(status, { error: { message } }, headers);

export const QUESTION = { id: "m1", text: "Refund it.", userId: "ada" };

/** Starts a run. Each of `responses` is a list of frames or a function of the reply, and the last one repeats. */
export async function converse(relay, upstream, responses, { path = "", body = {} } = {}) {
  const scene = upstream.scene((seen, reply, count) => {
    const response = responses[Math.min(count, responses.length) - 1];
    return typeof response === "function" ? response(reply, seen) : reply.sse(response);
  });
  const stream = relay.stream();
  const run = { upstream: "mock", path: scene.path + path, body: { messages: [], ...body } };
  expect((await stream.post("runs", { ...run, message: QUESTION })).status).toBe(202);
  const look = async () => (await stream.get("round")).body;
  return {
    stream,
    run,
    requests: scene.requests,
    look,
    /** The waiting round, once there is one other than `earlier`. */
    async round(earlier?) {
      let round: any;
      const isNew = async () => {
        round = (await look()).round;
        return Boolean(round) && round.id !== earlier?.id;
      };
      await until(isNew);
      return round;
    },
    /** The runs of the transcript, once none is active. */
    async runs(query = "") {
      await until(async () => !(await look()).active);
      return (await stream.get(`transcript?${query}`)).body.runs;
    },
  };
}
