// `createChat` one step off the happy path: long histories, approvals, refusals, and messages during an answer.

import { HttpAgent } from "@ag-ui/client";
import { Chat } from "@ai-sdk/react";
import { DefaultChatTransport, lastAssistantMessageIsCompleteWithApprovalResponses } from "ai";
import { afterAll, beforeAll, describe, expect, it, vi } from "vitest";
import { createChat, createRelay } from "../../src/server/index.ts";
import { API, asked, askedAgain, calling, chatOn, echo, saying, slowEcho } from "../support/chat-backend.ts";
import { readUi } from "../support/chat-clients.ts";
import { chatTurn } from "../support/frames.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let worker, upstream, relay;
beforeAll(async () => {
  upstream = await startUpstream();
  worker = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } }, OVERVIEW: false });
  relay = createRelay({ url: worker.url, key: API_KEY });
});
afterAll(() => Promise.all([worker.stop(), upstream.stop()]));

const chatWith = (model, options?) => chatOn(relay, upstream, model, options);
const answerIn = async (text) => (await readUi(await text)).message.parts.flatMap(({ text }) => text ?? []).join("");

/** Makes these calls for a user's message, and then repeats their results. */
const callingFirst =
  (...calls) =>
  ({ body: { messages } }, reply) => {
    const results = messages.slice(messages.findLastIndex(({ role }) => role !== "tool") + 1);
    return reply.sse(results.length ? saying(results.map(({ content }) => content).join(" ")) : calling(...calls));
  };

describe("the history", () => {
  it("holds as many runs as were asked for, and an edit reaches back past them", async () => {
    const turns: any[] = [];
    const chat = chatWith(echo, { history: 2, body: (turn) => void turns.push(turn) });
    for (const text of ["1", "2", "3", "4", "5"]) await chat.ask(asked(text, `u${text}`));
    expect(chat.told().at(-1)).toEqual(["3", "Re: 3", "4", "Re: 4", "5"]);
    expect(turns.map(({ gap }) => gap)).toEqual([false, false, false, true, true]);

    await chat.ask({ ...asked("Two", "u2"), messageId: "u2" });
    await chat.ask(asked("Three"));
    expect(chat.told().slice(-2)).toEqual([
      ["1", "Re: 1", "Two"],
      ["1", "Re: 1", "Two", "Re: Two", "Three"],
    ]);
    expect(turns.at(-1).gap).toBe(false);
  });

  it("is read further back when `run` asks", async () => {
    const body = async ({ runs, readHistory }) => ({ given: runs.length, ...(await readHistory()) });
    const chat = chatWith(echo, { history: 0, body });
    for (const text of ["1", "2"]) await chat.ask(asked(text));
    expect([chat.requests[1].body.given, chat.told()[1]]).toEqual([0, ["1", "Re: 1", "2"]]);
  });

  it("gives the model files and unshared outputs, which the page does not see", async () => {
    const chat = chatWith(callingFirst(["balance"]), { tools: { balance: () => "secret-42" }, kinds: ["step.*"] });
    const photo = { type: "file", mediaType: "image/png", url: "data:image/png;base64,AAAA" };
    const shown = (await chat.ask(asked("Look", "u1", [photo]))) + (await chat.ask(asked("Again")));
    expect(chat.requests[2].body.messages.slice(0, 3)).toMatchObject([
      { content: [{ text: "Look" }, { image_url: { url: photo.url } }] },
      { tool_calls: [{ id: "call_0", function: { name: "balance" } }] },
      { role: "tool", tool_call_id: "call_0", content: "secret-42" },
    ]);
    expect([shown.includes("balance"), shown.includes("secret-42")]).toEqual([true, false]);
  });

  it("refuses a file that is too large by its name, and takes one that fits", async () => {
    const chat = chatWith(echo);
    const file = (bytes) => ({ type: "file", filename: "cat.png", url: `data:image/png;base64,${"A".repeat(bytes)}` });
    const refused = await chat.post(asked("Look", "u1", [file(1_100_000)]));
    expect([refused.status, (await refused.json()).error.message]).toEqual([
      413,
      expect.stringMatching(/^The file "cat.png" is too large.*750 KB/),
    ]);
    await chat.ask(asked("Look", "u1", [file(1_000_000)]));
    expect(await chat.outline()).toEqual(["Look: completed"]);
  });
});

describe("a shared conversation", () => {
  const EVE = { user: "eve" };
  function shared() {
    const stream = crypto.randomUUID();
    return chatWith(echo, { stream: () => stream, history: 1 });
  }

  it("lets a user edit only where no other user's message would go", async () => {
    const chat = shared();
    await chat.ask(asked("Eve first", "e1"), EVE);
    await chat.ask(asked("Ada", "a1"));
    await chat.ask(asked("Eve last", "e2"), EVE);
    for (const id of ["a1", "e1"]) expect((await chat.post(asked("Erased", id), EVE)).status).toBe(403);
    await chat.ask(asked("Eve edits", "e2"), EVE);
    expect(chat.told().at(-1)).toEqual(["Ada", "Re: Ada", "Eve edits"]);
  });

  it("only leaves the list of a user who deletes it", async () => {
    const chat = shared();
    await chat.ask(asked("Ada"));
    await chat.ask(asked("Eve"), EVE);
    await chat.fetch(`${API}/${chat.id}`, { method: "DELETE" });
    expect([await chat.backend.list(chat.ada), await chat.outline()]).toEqual([
      [],
      ["Ada: completed", "Eve: completed"],
    ]);
  });
});

it("lists a user's conversations, the latest first, and keeps nothing of one that is deleted", async () => {
  const chat = chatWith(echo);
  await chat.ask({ ...asked("Plan  a\ntrip"), id: "trip" });
  await chat.ask({ ...asked(`Diagnosis ${"x".repeat(200)}`), id: "health" });
  await chat.ask({ ...asked("To Porto"), id: "trip" });
  expect((await chat.get("chats")).chats).toEqual([
    { id: "trip", title: "Plan a trip", updatedAt: expect.any(Number) },
    { id: "health", title: `Diagnosis ${"x".repeat(69)}…`, updatedAt: expect.any(Number) },
  ]);
  expect(await chat.get("chats", { user: "nobody" })).toEqual({ chats: [] });

  const remove = (headers?) => chat.fetch(`${API}/health`, { method: "DELETE", headers });
  const stream = await chat.backend.streamOf(chat.ada, "health");
  await remove({ user: "nobody" });
  expect((await relay.status(stream)).exists).toBe(true);
  expect([(await remove()).status, (await relay.status(stream)).exists]).toEqual([204, false]);
  const list = worker.stream(`chats:${stream.split(":")[1]}`);
  const stored = JSON.stringify([
    await list.history(),
    (await list.get("notes")).body,
    await relay.transcript(list.id),
  ]);
  expect([stored.includes("Plan a trip"), /Diagnosis|health/.test(stored)]).toEqual([true, false]);
});

describe("a tool", () => {
  function stockChat({ id, fetch }) {
    const transport = new DefaultChatTransport({ api: API, fetch });
    return new Chat({ id, transport, sendAutomaticallyWhen: lastAssistantMessageIsCompleteWithApprovalResponses });
  }

  it.each([
    [true, "Found. Refunded 5. Refunded 500."],
    [false, 'Found. Refunded 5. {"error":"The user denied this call."}'],
  ])("waits for its approval beside others, and the answer is %s", async (approved, answer) => {
    const run = vi.fn(({ euros }) => `Refunded ${euros}.`);
    const tools = { find: () => "Found.", refund: { run, needsApproval: ({ euros }) => euros > 100 } };
    const chat = chatWith(callingFirst(["find"], ["refund", { euros: 5 }], ["refund", { euros: 500 }]), { tools });
    const page = stockChat(chat);
    await page.sendMessage({ text: "Refund" });
    const waiting = page.lastMessage.parts.filter(({ state }) => state === "approval-requested");
    expect([waiting.map(({ input }) => input), run.mock.calls.length]).toEqual([[{ euros: 500 }], 1]);

    await page.addToolApprovalResponse({ id: waiting[0].approval.id, approved });
    await expect.poll(() => [page.status, page.lastMessage.parts.at(-1).text]).toEqual(["ready", answer]);
    expect([run.mock.calls.length, (await chat.runs())[0].parts[2].call.approved]).toEqual([
      approved ? 2 : 1,
      approved,
    ]);
  });

  it("behind an approval takes no output from the page, and runs once for two approvals", async () => {
    const run = vi.fn(() => "Refunded.");
    const chat = chatWith(callingFirst(["refund"]), { tools: { refund: { run, needsApproval: true } } });
    const { message } = await readUi(await chat.ask(asked("Refund")));
    const reply = (part) => chat.post({ messages: [{ ...message, parts: [{ toolCallId: "call_0", ...part }] }] });
    expect((await reply({ state: "output-available", output: "Forged." })).status).toBe(409);
    const approval = { state: "approval-responded", approval: { id: "call_0", approved: true } };
    const responses = await Promise.all([reply(approval), reply(approval)]);
    await Promise.all(responses.map((response) => response.text()));
    expect(responses.map(({ status }) => status).sort()).toEqual([200, 409]);
    expect([run.mock.calls.length, chat.told().at(-1).at(-1), chat.errors]).toEqual([1, "Refunded.", []]);
  });

  it("runs once while it publishes 300 events, and again when the next turn uses its id", async () => {
    const work = vi.fn(async (_input, { stream }) => {
      if (work.mock.calls.length > 1) return "Again.";
      for (let step = 0; step < 300; step++) await relay.publish(stream, { kind: "app.progress", data: step });
      void chat.backend.runTools(stream);
      await chat.fetch(`${API}/${chat.id}/stream`).then(({ body }) => body.cancel());
      return "Done.";
    });
    const chat = chatWith(callingFirst(["work"]), { tools: { work } });
    expect([await answerIn(chat.ask(asked("One"))), await answerIn(chat.ask(asked("Two")))]).toEqual([
      "Done.",
      "Again.",
    ]);
    expect(work).toHaveBeenCalledTimes(2);
  });

  it.each([
    [429, ["Refund: completed"]],
    [500, ["Refund: failed", "Refund: completed"]],
  ])("keeps its result through a %i, and does not run again", async (status, outline) => {
    const refund = vi.fn(() => "Refunded.");
    const model = (seen, reply, count) =>
      count === 2 ? reply.json(status, { error: { message: "Overloaded." } }) : callingFirst(["refund"])(seen, reply);
    const chat = chatWith(model, { tools: { refund } });
    const { errors } = await readUi(await chat.ask(asked("Refund", "u1")));
    if (errors.length > 0) await chat.ask(askedAgain("Refund", "u1"));
    expect([await chat.outline(), refund.mock.calls.length]).toEqual([outline, 1]);
    expect((await chat.runs({ unshared: true })).map(({ parts }) => parts[0].call.output)).toEqual(
      outline.map(() => "Refunded."),
    );
  });

  it("runs again when a whole answer is regenerated", async () => {
    const roll = vi.fn(() => "Six.");
    const chat = chatWith(callingFirst(["roll"]), { tools: { roll } });
    await chat.ask(asked("Roll", "u1"));
    await chat.ask(askedAgain("Roll", "u1"));
    expect(roll).toHaveBeenCalledTimes(2);
  });
});

describe("a message during an answer", () => {
  async function busyChat(options?) {
    const { model, release } = slowEcho();
    const chat = chatWith(model, options);
    const first = chat.ask(asked("Slow"));
    await expect.poll(async () => (await chat.runs())[0]?.parts[0]?.text).toBe("Re: Slow");
    return { chat, first, release };
  }

  it("gets a run of its own, in order, with a request that is built when its turn comes", async () => {
    const body = vi.fn(({ messages, body }) => ({ messages, model: body.model }));
    const { chat, release } = await busyChat({ body });
    const second = await chat.post({ ...asked("Second"), model: "small" });
    const third = { ...asked("Third"), queue: true };
    expect([(await chat.post(third)).status, (await chat.post(third)).status]).toEqual([202, 202]);
    expect((await chat.get(`${chat.id}/queue`)).queued).toMatchObject([{ text: "Second" }, { text: "Third" }]);
    release();
    expect(await answerIn(second.text())).toBe("Re: Second");
    await expect.poll(chat.outline).toEqual(["Slow: completed", "Second: completed", "Third: completed"]);
    expect((await chat.post(third)).status).toBe(202);
    expect(chat.told().slice(1)).toEqual([
      ["Slow", "Re: Slow", "Second"],
      ["Slow", "Re: Slow", "Second", "Re: Second", "Third"],
    ]);
    expect([chat.requests[1].body.model, chat.errors]).toEqual(["small", []]);
  });

  it("is answered when several come at the same moment", async () => {
    const chat = chatWith(echo);
    const answers = await Promise.all(["A", "B", "C"].map((text) => answerIn(chat.ask(asked(text)))));
    expect([answers, chat.told().map(({ length }) => length)]).toEqual([
      ["Re: A", "Re: B", "Re: C"],
      [1, 3, 5],
    ]);
  });

  it("goes on after Stop, and leaves an error that stays if it cannot be sent", async () => {
    const body = ({ message }) => (message.text === "Bad" ? Promise.reject(new Error("password=hunter2")) : undefined);
    const { chat } = await busyChat({ body });
    const [bad, good] = [await chat.post(asked("Bad")), await chat.post(asked("Good"))];
    await relay.cancel(await chat.stream());
    expect((await readUi(await bad.text())).errors).toEqual(["The chat's backend failed. Its log has the cause."]);
    expect(await answerIn(good.text())).toBe("Re: Good");
    expect(await chat.outline()).toEqual(["Slow: cancelled", "Bad: failed", "Good: completed"]);
    expect(chat.errors).toMatchObject([{ message: "password=hunter2" }]);
  });

  it("is told in its client's format when the conversation is deleted first", async () => {
    const { chat } = await busyChat();
    const second = await chat.post(asked("Second"));
    const agent = new HttpAgent({ url: API, threadId: chat.id, fetch: chat.fetch });
    agent.addMessage({ id: "third", role: "user", content: "Third" });
    const onRunErrorEvent = vi.fn();
    const third = agent.runAgent({}, { onRunErrorEvent });
    // The first answer, and for each queued message its response and its attendant.
    await expect.poll(async () => (await relay.status(await chat.stream())).subscribers.total).toBe(5);
    await chat.fetch(`${API}/${chat.id}`, { method: "DELETE" });
    expect((await readUi(await second.text())).errors).toEqual(["The stream was deleted."]);
    await third;
    expect(onRunErrorEvent.mock.calls).toMatchObject([[{ event: { code: "stream_deleted" } }]]);
    expect([chat.requests.length, chat.errors]).toEqual([1, []]);
  });

  it("waits for a tool that is running", async () => {
    const { promise, resolve } = Promise.withResolvers();
    const refund = vi.fn(() => promise);
    const model = (seen, reply, count) => (count < 3 ? callingFirst(["refund"]) : echo)(seen, reply);
    const chat = chatWith(model, { tools: { refund } });
    await chat.post(asked("Refund"));
    await expect.poll(() => refund.mock.calls.length).toBe(1);
    const second = await chat.post(asked("Thanks"));
    resolve("Refunded.");
    await second.text();
    expect(chat.told().at(-1)).toEqual(["Refund", null, "Refunded.", "Refunded.", "Thanks"]);
  });

  it.each([
    ["waits for its approval", "queue", true],
    ["waits for its approval", "interrupt", true],
    ["is running", "interrupt", false],
  ])("cancels a run whose tool %s, with ifBusy %s", async (_name, ifBusy, needsApproval) => {
    const { promise, resolve } = Promise.withResolvers();
    const run = vi.fn(() => promise);
    const model = (seen, reply, count) => (count === 1 ? callingFirst(["refund"]) : echo)(seen, reply);
    const chat = chatWith(model, { ifBusy, tools: { refund: { run, needsApproval } } });
    const first = chat.ask(asked("Refund"));
    await (needsApproval ? first : expect.poll(() => run.mock.calls.length).toBe(1));
    expect(await answerIn(chat.ask(asked("Never mind")))).toBe("Re: Never mind");
    resolve("Refunded.");
    await first;
    expect(await chat.outline()).toEqual(["Refund: cancelled", "Never mind: completed"]);
    expect((await chat.runs())[0].parts).toMatchObject([{ type: "tool", status: "cancelled" }]);
    expect(chat.told()[1]).toEqual(["Refund", null, expect.stringContaining("no result"), "Never mind"]);
  });

  it('cancels that answer with ifBusy: "interrupt"', async () => {
    const { chat, first } = await busyChat({ ifBusy: "interrupt" });
    expect(await answerIn(chat.ask(asked("Now")))).toBe("Re: Now");
    expect([await chat.outline(), chat.told()[1]]).toEqual([
      ["Slow: cancelled", "Now: completed"],
      ["Slow", "Re: Slow", "Now"],
    ]);
    expect(await first).toContain('"type":"abort"');
  });
});

it("hides only what `kinds` excludes, with a token that lasts `tokenSeconds`", async () => {
  const model = (_seen, reply) => reply.sse(chatTurn({ think: ["Hmm."], say: ["Yes."] }));
  const chat = chatWith(model, { kinds: ["-reasoning.*"], tokenSeconds: 90 });
  expect(await answerIn(chat.ask(asked("Well?")))).toBe("Yes.");
  const { stream, token, tokenSeconds } = await chat.get(`${chat.id}/access`);
  const { body } = await worker.stream(stream).get(`transcript?token=${token}`, {});
  expect(body.runs[0].parts.map(({ text }) => text)).toEqual(["Yes."]);
  const secondsLeft = JSON.parse(atob(token.split(".")[1])).exp - Date.now() / 1000;
  expect([tokenSeconds, secondsLeft <= 91]).toEqual([90, true]);
});

it.each([
  { history: -1 },
  { ifBusy: "reject" },
  { tokenSeconds: "60" },
  { tools: { refund: { needsApproval: true } } },
])("names the bad option in %j", (option) => {
  const name = option.tools ? "refund" : Object.keys(option)[0];
  expect(() => createChat(relay, { user: () => "ada", run: vi.fn(), ...option })).toThrow(name);
});
