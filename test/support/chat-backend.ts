// `createChat` on a scripted Chat Completions model, and the requests that a page makes of it.

import { createChat } from "../../src/server/index.ts";
import { chatTurn } from "./frames.ts";

export const API = "http://backend.test/api/chat";

export const asked = (text, id = crypto.randomUUID(), files = []) => ({
  messages: [{ id, role: "user", parts: [...files, { type: "text", text }] }],
  trigger: "submit-message",
});

export const askedAgain = (text, id) => ({ ...asked(text, id), trigger: "regenerate-message" });

export const saying = (text) => chatTurn({ id: crypto.randomUUID(), say: [text] });

/** A turn that calls these tools, each given as its name and its input. The ids are the same in every turn. */
export const calling = (...calls) =>
  chatTurn({
    id: crypto.randomUUID(),
    calls: calls.map(([name, input = {}], at) => ({ id: `call_${at}`, name, arguments: JSON.stringify(input) })),
  });

export const echo = ({ body }, reply) => reply.sse(saying(`Re: ${body.messages.at(-1).content}`));

/** Echoes each message, but stops in the middle of its answer to "Slow" until `release` is called. */
export function slowEcho() {
  const { promise, resolve } = Promise.withResolvers();
  async function model(seen, reply) {
    if (seen.body.messages.at(-1).content !== "Slow") return echo(seen, reply);
    const frames = saying("Re: Slow");
    await reply.write(frames.slice(0, 2).join(""));
    await promise;
    await reply.sse(frames.slice(2));
  }
  return { model, release: resolve };
}

/** `upstream` is the relay's upstream "mock". The user is Ada, unless a request's header `user` names another. */
export function chatOn(relay, upstream, model, { id = crypto.randomUUID(), ada = `ada-${id}`, ...options }: any = {}) {
  const { path, requests } = upstream.scene(model);
  const errors: any[] = [];
  const backend = createChat(relay, {
    user: (request) => request.headers.get("user") ?? ada,
    onError: (error) => errors.push(error),
    ...options,
    async run(turn) {
      const body = (await options.body?.(turn)) ?? { messages: turn.messagesAs("chat-completions") };
      return { upstream: "mock", path, body };
    },
  });
  const fetch = (url, init?) => backend.fetch(new Request(url, init));
  const stream = async () => options.stream?.() ?? backend.streamOf(ada, id);
  const runs = async (query = {}) => (await relay.transcript(await stream(), query)).runs;
  const post = (body, headers = {}) =>
    fetch(API, {
      method: "POST",
      headers: { "content-type": "application/json", ...headers },
      body: JSON.stringify({ id, ...body }),
    });
  return {
    id,
    ada,
    backend,
    errors,
    requests,
    fetch,
    stream,
    runs,
    post,
    get: async (route, headers?) => (await fetch(`${API}/${route}`, { headers })).json(),
    /** Posts, and reads the response to its end. */
    ask: async (body, headers?) => (await post(body, headers)).text(),
    /** Each run as its questions and its status. */
    outline: async () => (await runs()).map(({ input = [], status }) => `${input.map(({ text }) => text)}: ${status}`),
    /** What the model was told in each request. */
    told: () => requests.map(({ body }) => body.messages.map(({ content }) => content)),
  };
}
