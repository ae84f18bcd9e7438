// The model behind the chat apps: a Chat Completions server that answers as a trial tells it to.

import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { chatCompletions } from "../dialects.ts";
import { numbered } from "../events.ts";

export interface Model extends AsyncDisposable {
  url: string;
  /** Without it, an answer is written at once. */
  perSecond?: number;
  /** How many of the next requests get a tool call in place of an answer. */
  callsLeft: number;
  /** When the latest request began to arrive, on the clock of `performance.now()`. */
  askedAt: number;
  lastAnswer: string;
}

export const WORD_BYTES = 5;

/** Random letters, so that compression cannot flatter a system. */
function word(): string {
  const letters = Array.from({ length: WORD_BYTES - 1 }, () => 97 + Math.floor(Math.random() * 26));
  return ` ${String.fromCharCode(...letters)}`;
}

export async function startModel(deltas: number): Promise<Model> {
  let requests = 0;

  function nextFrames(): string[] {
    if (model.callsLeft > 0) return chatCompletions.call(["{}"], `call_${model.callsLeft--}`);
    const words = Array.from({ length: deltas }, word);
    model.lastAnswer = words.join("");
    return chatCompletions.answer(words);
  }

  const server = createServer(async (request, response) => {
    model.askedAt = performance.now();
    await once(request.resume(), "end");
    const number = ++requests;
    const frames = nextFrames();
    response.writeHead(200, { "Content-Type": "text/event-stream" });
    const { perSecond } = model;
    if (!perSecond) return response.end(numbered(frames, number));
    const start = performance.now();
    for (const [index, frame] of frames.entries()) {
      await sleep(Math.max(0, start + (1000 * index) / perSecond - performance.now()));
      response.write(numbered([frame], number));
    }
    return response.end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const model: Model = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    callsLeft: 0,
    askedAt: 0,
    lastAnswer: "",
    async [Symbol.asyncDispose]() {
      server.close().closeAllConnections();
    },
  };
  return model;
}
