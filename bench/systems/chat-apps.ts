// One chat app, built on the relay and on Cloudflare's `agents`. Each is driven with the requests that its page makes.

import { randomUUID } from "node:crypto";
import { on, once } from "node:events";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { WebSocket } from "ws";
import { bundleRelay, deployment, ROOT, startWorkerd, type Workerd } from "../../harness/workerd.ts";
import { Inspector } from "../inspector.ts";
import { buildWorker, bundledOnce } from "./bundles.ts";
import { type Model, startModel } from "./model.ts";
import { type Meter, SECRETS, type Status, WITH_KEY } from "./relay.ts";
import type { Launch, Subject } from "./system.ts";

/** How many earlier turns the model is given. */
export const CONTEXT_TURNS = 20;
const ANSWER_SECONDS = 120;

export interface UiMessage {
  id: string;
  role: string;
  parts: { type: string; text?: string }[];
}

/** Of an object's database, and of the values in its tables. */
export type StoredBytes = Record<"database" | "values", number>;

export interface Conversation {
  /** Resolves when the answer has been read to its end. */
  send(): Promise<void>;
  /** Without `turns`, all of it. */
  load(turns?: number): Promise<UiMessage[]>;
  storedBytes(): Promise<StoredBytes>;
  /** How many events are still kept one by one, in a system that has them. */
  singleEvents?(): Promise<number>;
}

export interface ChatApp extends AsyncDisposable {
  workerd: Workerd;
  model: Model;
  inspector: Inspector | undefined;
  open(): Promise<Conversation>;
  meter(): Promise<Meter>;
}

export interface ChatSystem extends Subject {
  /** Each of the model's answers has so many deltas. */
  start(deltas: number, launch?: Omit<Launch, "streams">): Promise<ChatApp>;
}

const timeLimit = (): AbortSignal => AbortSignal.timeout(ANSWER_SECONDS * 1000);

async function textAt(url: string, init?: RequestInit): Promise<string> {
  const response = await fetch(url, { ...init, signal: timeLimit() });
  const text = await response.text();
  if (!response.ok) throw new Error(`${new URL(url).pathname} answered ${response.status}: ${text}`);
  return text;
}

const jsonAt = async <Answer>(url: string, init?: RequestInit): Promise<Answer> => JSON.parse(await textAt(url, init));

const message = (role: string, text: string, id: string = randomUUID()): UiMessage => ({
  id,
  role,
  parts: [{ type: "text", text }],
});

const QUESTION = "And what happened next?";

async function relayConversation({ workerd: { url } }: ChatApp): Promise<Conversation> {
  const id = randomUUID();
  const { stream, token } = await jsonAt<{ stream: string; token: string }>(`${url}/api/chat/${id}/access`);
  const base = `${url}/v1/streams/${stream}`;
  const page = (query: string): Promise<{ messages: UiMessage[]; before: string | null }> =>
    jsonAt(`${base}/transcript?format=ai-sdk&${query}`, { headers: { Authorization: `Bearer ${token}` } });
  return {
    async send() {
      const body = JSON.stringify({ id, trigger: "submit-message", messages: [message("user", QUESTION)] });
      const text = await textAt(`${url}/api/chat`, {
        method: "POST",
        headers: { "Content-Type": "application/json" },
        body,
      });
      if (!text.includes('"finishReason":"stop"'))
        throw new Error(`an answer ended with ${JSON.stringify(text.slice(-200))}`);
    },
    async load(turns) {
      let { messages, before } = await page(turns ? `limit=${turns}` : "");
      while (before && !turns) {
        const older = await page(`before=${before}`);
        messages = [...older.messages, ...messages];
        before = older.before;
      }
      return messages;
    },
    storedBytes: () => jsonAt(`${url}/size?stream=${stream}`),
    singleEvents: async () => (await jsonAt<Status>(base, { headers: WITH_KEY })).log.events,
  };
}

async function agentsConversation({ workerd: { url }, model }: ChatApp): Promise<Conversation> {
  const chat = randomUUID();
  const base = `${url}/agents/chat/${chat}`;
  const socket = new WebSocket(base).on("error", () => {});
  await once(socket, "open");
  // Its page sends the whole conversation with each message.
  const messages: UiMessage[] = [];
  return {
    async send() {
      const id = randomUUID();
      messages.push(message("user", QUESTION));
      const replies = on(socket, "message", { signal: timeLimit() });
      const init = { method: "POST", body: JSON.stringify({ messages, trigger: "submit-message" }) };
      socket.send(JSON.stringify({ type: "cf_agent_use_chat_request", id, init }));
      let messageId: string | undefined;
      for await (const [data] of replies) {
        const reply = JSON.parse(String(data));
        if (reply.type !== "cf_agent_use_chat_response" || reply.id !== id) continue;
        if (reply.error) throw new Error(`an answer ended with ${reply.body}`);
        if (reply.done) break;
        messageId ??= JSON.parse(reply.body).messageId;
      }
      const parts = [{ type: "step-start" }, { type: "text", text: model.lastAnswer, state: "done" }];
      messages.push({ id: messageId ?? id, role: "assistant", parts });
    },
    load: () => jsonAt(`${base}/get-messages`),
    storedBytes: () => jsonAt(`${url}/size?chat=${chat}`),
  };
}

function chatSystem(
  subject: Subject & Required<Pick<Subject, "bundle">>,
  open: (app: ChatApp) => Promise<Conversation>,
  varsFor: (model: Model) => object,
): ChatSystem {
  return {
    ...subject,
    async start(deltas, { profile, inspector = profile, vars } = {}) {
      await using parts = new AsyncDisposableStack();
      const model = parts.use(await startModel(deltas));
      const options = { inspector, vars: { CONTEXT_TURNS, ...varsFor(model), ...vars } };
      const workerd = await startWorkerd(await subject.bundle(profile), options);
      parts.defer(workerd.stop);
      const devTools = await Inspector.attach(workerd);
      const running = parts.move();
      const app: ChatApp = {
        workerd,
        model,
        inspector: devTools,
        open: () => open(app),
        meter: () => jsonAt(`${workerd.url}/meter`),
        [Symbol.asyncDispose]: () => running.disposeAsync(),
      };
      return app;
    },
  };
}

const relayBundle = bundledOnce((readable) => bundleRelay("bench/systems/workers/chat.ts", { readable }));

const onRelay = (label: string, vars = {}): ChatSystem =>
  chatSystem({ label, bundle: relayBundle }, relayConversation, ({ url }) => ({
    ...SECRETS,
    UPSTREAMS: { model: { url, dialect: "chat-completions" } },
    TRANSCRIPT_SECONDS: 365 * 24 * 3600,
    ...vars,
  }));

export const chat = onRelay("relay");

export const chatBatched = onRelay("relay, `BATCH_MS=200`", { BATCH_MS: 200 });

export const PEERS_FOLDER = join(ROOT, "bench/peers");

export const agents = chatSystem(
  {
    label: "`agents`",
    missing: () =>
      existsSync(join(PEERS_FOLDER, "node_modules")) ? undefined : "run `npm ci --prefix bench/peers` first",
    bundle: bundledOnce(async () => ({
      ...deployment(),
      script: await buildWorker("../../peers/agents.ts"),
      objects: [{ name: "CHAT", class_name: "Chat" }],
    })),
  },
  agentsConversation,
  ({ url }) => ({ MODEL_URL: url }),
);
