// A Chat Completions server that calls tools, reuses its call ids, and refuses some of the requests that bring results.

import { setTimeout as sleep } from "node:timers/promises";
import { chatTurn, words } from "../support/frames.ts";
import { startUpstream } from "../support/upstream.ts";
import { count, type Tally } from "./faults.ts";
import type { Random } from "./random.ts";

const PACE_MS = 4;

/** What the model says to a question, once it has had its tool rounds. */
export const answerTo = (question: string): string[] => [`${question}: `, ...words(70)];

export async function startModel(random: Random, faults: Tally) {
  const server = await startUpstream();
  const model = {
    url: `${server.url}/model`,
    refuses: true,
    /** Called as the last frames of a run leave, which the relay then compacts. */
    onEnding: () => {},
    stop: server.stop,
  };

  server.scene(async ({ body: { messages } }, reply) => {
    const question = messages[0].content;
    const round = messages.filter(({ role }) => role === "assistant").length;
    if (round > 0 && model.refuses && random.oneIn(3)) {
      const status = random.pick([429, 429, 529, 400]);
      count(faults, status === 400 ? "round refused for good" : "round refused for now");
      return reply.json(status, { error: { message: "Not now." } }, { "retry-after": "0" });
    }
    const script = random.fork(question);
    const asks = round < script.int(0, 2);
    const call = (at) => ({
      id: `call_${at}`,
      name: "refund",
      arguments: JSON.stringify({ task: `${question}/${round}/${at}` }),
    });
    const content = asks ? { calls: script.some(1, 2, call) } : { say: answerTo(question) };
    const frames = chatTurn({ id: crypto.randomUUID(), ...content });
    for (const frame of frames.slice(0, -1)) await Promise.all([reply.write(frame), sleep(PACE_MS)]);
    await reply.sse(frames.slice(-1));
    if (!asks) model.onEnding();
  }, "model");
  return model;
}
