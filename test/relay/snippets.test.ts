// Runs the manual's programs as they are written, with only the relay's address replaced.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { startStandIn } from "../../demo/stand-in/index.ts";
import { tempFolder } from "../../harness/leftovers.ts";
import { textOf, transcriptOf } from "../support/events.ts";
import { chatTurn } from "../support/frames.ts";
import { API_KEY, startRelay, TOKEN_SECRET } from "../support/relay.ts";
import { runProgram, runScript, snippet } from "../support/snippets.ts";
import { startUpstream } from "../support/upstream.ts";

const ANSWER = "Hello from the stand-in.";
const RUN = { upstream: "demo", path: "/threads/runs", body: { assistant_id: "asst_demo" } };
const env = { RELAY_API_KEY: API_KEY, RELAY_TOKEN_SECRET: TOKEN_SECRET };
const cwd = tempFolder();

let relay, azure, provider, openai;
beforeAll(async () => {
  [azure, provider] = await Promise.all([startStandIn(), startUpstream()]);
  azure.addAgent([{ say: ANSWER }], { id: "asst_demo" });
  openai = provider.scene((_seen, reply) => reply.sse(chatTurn({ say: ["From ", "the model."] })));
  const UPSTREAMS = { demo: azure.upstream, openai: { url: provider.url + openai.path }, mock: { url: provider.url } };
  relay = await startRelay({ UPSTREAMS, PUBLIC_STREAMS: "demo", ...azure.secrets });
  await relay.stream("demo").post("runs?format=events", RUN);
  writeFileSync(join(cwd, ".dev.vars"), `RELAY_API_KEY=${API_KEY}\n`);
});
afterAll(() => Promise.all([relay.stop(), azure.close(), provider.stop()]));

const code = (name) => snippet(name, relay.url);
const shell = (lines, more = {}) => runProgram("sh", ["-ec", lines], { cwd, env: more });
const prints = (output) => expect.poll(() => output().replaceAll("\n", ""));

/** Most of the manual talks about this one stream. */
async function emptyChat() {
  await relay.stream("chat-1").delete();
  return relay.stream("chat-1");
}

describe("reading", () => {
  it.each(["event-source", "client-loop"])("prints the answer with %s", (name) =>
    prints(runScript(code(name))).toBe(ANSWER),
  );

  it("prints the run over a WebSocket", () =>
    prints(runScript(code("web-socket"))).toMatch(/^run\.created.*message\.completed.*stand-in.*run\.completed/));

  it("calls back with the kinds of the new filter", async () => {
    const stream = relay.stream("support-4711");
    const given = `const getToken = async () => "${await stream.token()}";`;
    const output = runScript(`${given}\n${code("client-callbacks")}\nconsole.log("Filtered.");`);
    await prints(output).toBe("Filtered.");
    await stream.post("runs", RUN);
    await prints(output).toMatch(/^Filtered\.(run\.\w+?)+message\.completedrun\.completed$/);
  });

  it("renders the transcript, and then each change to it", async () => {
    const render = "const render = (runs) => console.log(JSON.stringify(runs.map(({ status }) => status)));";
    const output = runScript(`${render}\n${code("client-transcript")}`);
    await prints(output).toBe('["completed"]');
    await relay.stream("demo").post("runs", RUN);
    await prints(output).toContain('["completed","completed"]');
  });

  it("lets useChat pick up a run in progress", async () => {
    const stream = await emptyChat();
    await stream.post("runs?format=events&until=action", {
      upstream: "demo",
      ...azure.addAgent([{ say: "One moment." }, { call: [{ name: "tide", arguments: {} }] }]).start(),
    });
    // React runs no effects outside a browser, so this does what the hook's `resume` does.
    const given = `import { Chat } from "@ai-sdk/react"; import { DefaultChatTransport } from "ai";
      const [relay, token] = ["${relay.url}", "${await stream.token()}"];
      function useChat({ resume, ...options }) {
        const chat = new Chat(options);
        if (resume) chat.resumeStream();
        setInterval(() => console.log(JSON.stringify(chat.messages)), 50);
        return chat;
      }`;
    await prints(runScript(`${given}\n${code("watching-use-chat")}`)).toContain('"text":"One moment."');
  });

  it("follows the overview with curl", () =>
    prints(shell(code("overview-curl"))).toMatch(/"stream":"demo","runId":"\w+","status":"completed"/));

  it("signs a token and reads a run in Python", () => {
    const program = `${code("python-token")}\n${code("python-reader")}`;
    return prints(runProgram("python3", ["-c", program], { env })).toBe(ANSWER);
  });
});

describe("a backend", () => {
  it("starts a run with curl, and makes a token that reads it", async () => {
    const stream = await emptyChat();
    const output = shell(code("curl-run"));
    await prints(output).toContain("expiresAt");
    const listener = await stream.sse(`token=${/"token":"([^"]+)"/.exec(output())[1]}`, {});
    await listener.until("run.completed");
    expect(textOf(listener.all)).toBe(ANSWER);
  });

  it("starts a run, publishes and subscribes with createRelay", async () => {
    await prints(runScript(code("server-run"), env)).toMatch(/^user\.message.*run\.completed$/);
    expect(await relay.stream("support-1").history("kinds=app.*")).toMatchObject([{ data: { percent: 50 } }]);
  });

  it("gives createChat's messages to Chat Completions", async () => {
    const body = { id: "a", messages: [{ id: "u1", role: "user", parts: [{ type: "text", text: "Hi" }] }] };
    const script = `import { createChat, createRelay } from "agent-stream-relay/server";
      const relay = createRelay({ url: "${relay.url}", key: "${API_KEY}" });
      const chat = createChat(relay, { user: () => "guest", ${code("chat-on-openai")} });
      const init = { method: "POST", headers: { "content-type": "application/json" }, body: '${JSON.stringify(body)}' };
      console.log(await (await chat.fetch(new Request("http://app.test/api/chat", init))).text());`;
    await prints(runScript(script)).toContain('the model."');
    expect(openai.requests.at(-1).body.messages).toEqual([{ role: "user", content: "Hi" }]);
  });

  it("sends a large file by its address, and holds a large refund for approval", async () => {
    const calls = [5, 500].map((euros) => ({ id: `c${euros}`, name: "refund", arguments: `{"euros":${euros}}` }));
    const { path, requests } = provider.scene((_seen, reply) => reply.sse(chatTurn({ calls })));
    const script = `import { createChat, createRelay } from "agent-stream-relay/server";
      import { Chat } from "@ai-sdk/react"; import { DefaultChatTransport } from "ai";
      const payments = { refund: (userId, _order, euros) => console.log(userId, euros + ";") };
      const chat = createChat(createRelay({ url: "${relay.url}", key: "${API_KEY}" }), {
        user: () => "guest", ${code("chat-approval")}
        run: (turn) => ({ upstream: "mock", path: "${path}", body: { messages: turn.messagesAs("chat-completions") } }),
      });
      const fetch = (url, init) => chat.fetch(new Request(url, init));
      const page = new Chat({ transport: new DefaultChatTransport({ api: "http://app.test/api/chat", fetch }) });
      const [{ sendMessage }, text, file] = [page, "Broken", new File([], "vase.png", { type: "image/png" })];
      const upload = async ({ name }) => "https://files.test/" + name;
      ${code("chat-file-by-url")}
      console.log(page.lastMessage.parts.flatMap(({ state }) => state ?? []).join());`;
    await prints(runScript(script)).toBe("guest 5;output-available,approval-requested");
    expect(requests[0].body.messages[0].content[1].image_url).toEqual({ url: "https://files.test/vase.png" });
  });

  it("resumes streamText's answer under the id that the page already has, and stops it", async () => {
    const given = `import { MockLanguageModelV4 } from "ai/test";
      const chunks = [{ type: "text-start", id: "0" }, { type: "text-delta", id: "0", delta: "Half" }];
      const start = (controller) => chunks.forEach((chunk) => controller.enqueue(chunk));
      const model = new MockLanguageModelV4({ doStream: async () => ({ stream: new ReadableStream({ start }) }) });
      const waitUntil = () => {};`;
    const used = `import { readUIMessageStream, DefaultChatTransport } from "ai";
      async function print(response) {
        const stream = await new DefaultChatTransport({ fetch: async () => response }).reconnectToStream({ chatId: "" });
        for await (const { id, parts } of readUIMessageStream({ stream })) {
          if (parts.at(-1)?.text) return console.log(id, parts.at(-1).text + ";");
        }
      }
      const messages = [{ id: "u1", role: "user", parts: [{ type: "text", text: "Hi" }] }];
      await print(await answer(Response.json({ id: "own", messages })));
      for await (const event of relay.subscribe("own", { kinds: ["message.delta"] })) break;
      await print(await resume("own"));
      model.doStreamCalls[0].abortSignal.onabort = () => console.log("Stopped.");
      await stop("own");`;
    await prints(runScript([given, code("ai-sdk-backend"), used].join("\n"), env)).toMatch(/^(\w+ Half;)\1Stopped\.$/);
  });
});

describe("the proxy", () => {
  it("gives the OpenAI SDK its answer, and subscribers the conversation", async () => {
    const stream = await emptyChat();
    await prints(runScript(code("proxy-openai"), env)).toBe("From the model.");
    await expect
      .poll(async () => transcriptOf(await stream.history()))
      .toMatchObject([{ status: "completed", input: [{ text: "Hello" }], parts: [{ text: "From the model." }] }]);
  });

  it("is reached through the SDK's environment variables", async () => {
    const stream = await emptyChat();
    const app = 'import OpenAI from "openai"; await new OpenAI().chat.completions.create({ stream: true })';
    // Without the variable, the SDK would call its provider.
    const lines = `${code("python-proxy")}\ntest -n "$OPENAI_BASE_URL"\n"$NODE" --input-type=module -e '${app}'`;
    runProgram("sh", ["-ec", lines], { env: { ...env, NODE: process.execPath } });
    await expect.poll(async () => textOf(await stream.history())).toBe("From the model.");
  });
});

describe("ingest", () => {
  const byFetch = (url) =>
    runScript(`const [providerUrl, request] = ["${url}", { method: "POST" }];\n${code("ingest-fetch")}`, env);

  function byCurl(url) {
    writeFileSync(join(cwd, "request.json"), "{}");
    shell(code("ingest-curl"), { ...env, PROVIDER_URL: url, PROVIDER_KEY: "any" });
  }

  it.each([
    ["fetch", byFetch],
    ["curl", byCurl],
  ])("relays a provider's answer through %s while it is still being written", async (_tool, pipe) => {
    const listener = await (await emptyChat()).ws();
    const frames = chatTurn({ say: ["Piped ", "live."] });
    const half = frames.findIndex((frame) => frame.includes("live."));
    const { path } = provider.scene(async (_seen, reply) => {
      await reply.write(frames.slice(0, half).join(""));
      await listener.until("message.delta");
      await reply.sse(frames.slice(half));
    });
    pipe(provider.url + path);
    await listener.until("run.completed");
    expect(textOf(listener.all)).toBe("Piped live.");
  });
});
