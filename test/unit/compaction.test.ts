// Transcripts from the real `Log`, against a plain fold of the single events that shares no code with paging or compacting.
// PROPERTY_RUNS=1500 tries more cases, and every filter on the corpus.

import * as fc from "fast-check";
import { describe, expect, it } from "vitest";
import { KiB, LIMITS, MiB } from "../../src/base/limits.ts";
import { allows, EVERYTHING, parseFilter } from "../../src/events/filter.ts";
import { isOfTranscript, reduceTranscript, startsAgain } from "../../src/events/transcript.ts";
import { FORMATS } from "../../src/relay/formats/registry.ts";
import { exactEvent, toEntry } from "../../src/relay/log/entry.ts";
import { keptEntries } from "../../src/relay/log/kept.ts";
import { readOnce } from "../../src/relay/reads/read-once.ts";
import { chatDraft } from "../../src/relay/reads/run-drafts.ts";
import { ingest, randomFrom, range, transcriptOf } from "../support/events.ts";
import { ALL_TURNS, azure, chatTurn, words } from "../support/frames.ts";
import { memoryStorage, openLog } from "../support/memory-log.ts";
import { recordings } from "../support/recordings.ts";
import { runOf, userSays } from "../support/views.ts";

const FORMAT_NAMES = ["sse", "ui-message", "ag-ui"];
const FILTERS = [
  "*",
  "message,user",
  "-run.created",
  "-user",
  "-message.delta",
  "-step.delta,-reasoning",
  "run,step",
  "user",
].map((kinds) => parseFilter([kinds]));
const plain = (value) => JSON.parse(JSON.stringify(value));

function storeOf(vars = {}) {
  const storage = memoryStorage();
  const self = {
    storage,
    log: openLog(storage, vars),
    events: [] as any[],
    /** A draft may have `unshared` and `mark`. */
    write(drafts) {
      const after = self.events.length;
      const entries = drafts.map(({ unshared, mark, ...draft }, at) =>
        toEntry({ draft, unshared, mark }, "e", after + at + 1),
      );
      for (const entry of entries) self.events.push(exactEvent(entry));
      self.log.write("e", entries, {});
      return self;
    },
    /** Writes in batches of any size, and now and then restarts, or lets the single events expire. */
    writeRoughly(drafts, seed) {
      const random = randomFrom(seed + 1);
      for (let at = 0, size = 0; at < drafts.length; at += size) {
        size = 1 + random(Math.max(6, drafts.length >> 2));
        self.write(drafts.slice(at, at + size));
        if (random(5) === 0) self.log.expireEvents();
        if (random(5) === 0) self.log = openLog(storage, vars);
      }
      return self;
    },
    text({ limit, before, after, unshared, ...view }: any = {}) {
      const subscription = { view: { format: "sse", filter: EVERYTHING, ...view }, after };
      return readOnce(self.log, self.log.bounds, { type: "transcript", subscription, limit, before, unshared });
    },
    page(query?) {
      const { runs, messages, ...rest } = JSON.parse(self.text(query));
      return { items: runs ?? messages, ...rest };
    },
    /** Oldest first. */
    pages(query) {
      const pages = [self.page(query)];
      while (pages[0].before) pages.unshift(self.page({ ...query, before: pages[0].before }));
      return pages;
    },
  };
  return self;
}

function foldSingly(all, view) {
  const { filter, format, subagents } = view;
  const events = all.filter(({ subagent }) => !subagent || subagents !== false);
  const { chat } = FORMATS[format];
  if (!chat) return plain(transcriptOf(events.filter(({ kind }) => allows(filter, kind))));
  const runs: any[] = [];
  let pending: any[] = [];
  for (const event of events) {
    const { kind, runId, data } = event;
    if (kind === "user.message" && !allows(filter, kind)) continue;
    let run = runs.findLast(({ id }) => id === runId);
    if (isOfTranscript(kind) && runId && (!run || startsAgain(kind, run.status))) {
      run = { id: runId, input: pending, draft: chatDraft(chat, view) };
      runs.push(run);
      pending = [];
    }
    if (kind.startsWith("run.")) run.status = data.status;
    if (kind === "user.message") (run?.input ?? pending).push(data);
    else run?.draft.add(event);
  }
  return plain([...runs.flatMap(({ draft, input }) => draft.items(input)), ...pending.map(chat.userMessage)]);
}

const call = { index: 0, id: "call_1", type: "function", name: "mail", arguments: "{" };

/** Runs that overlap, as in a feed, with parts that interleave, sub-agents, failed starts and stragglers. */
const anyLog = fc.array(fc.tuple(fc.nat(23), fc.nat(2), fc.nat(1)), { maxLength: 90, size: "max" }).map((moves) => {
  const open: any[] = [];
  const ended: any[] = [];
  return moves.flatMap(([move, which, part], at) => {
    if (move < 2) return userSays(`u${at}`);
    if (move === 2) return { ...runOf(`failed_${at}`).run(part ? "failed" : "cancelled"), synthetic: true };
    const r = (move === 4 && ended[which]) || open[which % open.length];
    if (!r || move === 3) {
      open.push(runOf(`run_${at}`, `thread_${which}`));
      return open.at(-1).run(at % 5 ? "created" : "in_progress");
    }
    const [stepId, messageId] = [`step_${part}`, `msg_${part}`];
    const source = part ? { subagent: { id: "helper", toolCallId: "call_1" } } : {};
    const delta = (data) => r.event("message.delta", { index: 0, ...data }, { messageId, ...source });
    const content = [
      delta({ text: `~${at}` }),
      ["again", '"}} \\', "\n", "", "\ud83d", "\ude00 and again"].map((text) => delta({ text })),
      [delta({ text: "a" }), delta({ index: 1, text: "b" }), delta({ text: "c" })],
      delta({ citations: [{ type: "url_citation", url: `https://example.com/${at}` }] }),
      delta({ text: "", files: [{ type: "image_url", url: `https://example.com/${at}.png` }] }),
      r.say(messageId, "x", "y"),
      r.event("reasoning.delta", { index: at % 3 ? 0 : 1, text: `hm${at}` }, { stepId, ...source }),
      r.event("reasoning.delta", { index: 0, text: "so" }, { stepId, ...source }),
      r.calls("tools", { ...call, index: part, id: `call_${part}` }),
      r.calls("tools", { index: part, type: "function", arguments: `${at}` }),
      [0, 1, 0, 0].map((index) => r.calls("tools", { index, type: "function", arguments: `${index}` })),
      r.calls("tools", { index: part, type: "function", arguments: "}", output: "done" }),
      r.ask("tools", call, { reason: "needs_new_run" }),
      r.close("tools", { ...call, output: part ? "sent" : undefined }),
      r.event("app.note", { at }),
      r.event("unknown.noise", at),
      r.event("user.message", { id: `u${at}`, text: "more" }),
    ];
    if (content[move - 4]) return content[move - 4];
    ended.unshift(...open.splice(open.indexOf(r), 1));
    return r.run(part ? "completed" : "cancelled");
  });
});

const anyView = fc.record({
  format: fc.constantFrom(...FORMAT_NAMES),
  filter: fc.constantFrom(...FILTERS),
  subagents: fc.constantFrom(undefined, undefined, false),
});
const anyRetention = fc.constantFrom({}, { RETAIN_EVENTS: 1 }, { RETAIN_EVENTS: 12 });

describe("for any log, filter and format", () => {
  it("the compacted runs give the transcript of the single events, and its pages join up to it", async () => {
    const limits = fc.integer({ min: 1, max: 3 });
    const property = fc.property(
      anyLog,
      anyView,
      anyRetention,
      fc.nat(999),
      limits,
      (drafts, view, vars, seed, limit) => {
        const store = storeOf(vars).writeRoughly(drafts, seed);
        const whole = foldSingly(store.events, view);
        expect(store.page(view)).toMatchObject({ before: null, gap: false });
        expect(store.page(view).items).toEqual(whole);
        const pages = store.pages({ ...view, limit });
        expect(pages.flatMap(({ items }) => items)).toEqual(whole);
        expect(pages.filter(({ gap }) => gap)).toEqual([]);
        if (view.format !== "sse") return;
        const sizes = pages.map(({ items }) => items.filter(({ id }) => id).length);
        expect(sizes.slice(1)).toEqual(sizes.slice(1).map(() => limit));
        if (pages.length > 1) expect(sizes[0]).toBeGreaterThan(0);
      },
    );
    await fc.assert(property, { seed: 17, numRuns: Number(process.env.PROPERTY_RUNS ?? 120) });
  });

  it("a transcript and the events after its cursor give a later transcript", async () => {
    const filters = fc.constantFrom(...FILTERS);
    const property = fc.property(anyLog, filters, anyRetention, fc.nat(999), (drafts, filter, vars, seed) => {
      const moment = seed % (drafts.length + 1);
      const store = storeOf(vars).writeRoughly(drafts.slice(0, moment), seed);
      const { items, cursor } = store.page({ filter });
      store.writeRoughly(drafts.slice(moment), seed);
      const later = store.events.slice(Number(/-(\d+)/.exec(cursor)[1])).filter(({ kind }) => allows(filter, kind));
      expect(plain(later.reduce(reduceTranscript, items))).toEqual(store.page({ filter }).items);
    });
    await fc.assert(property, { seed: 18, numRuns: Number(process.env.PROPERTY_RUNS ?? 60) });
  });

  it("`run`, `thread` and `after` choose from it, or `gap` says that they cannot", async () => {
    const property = fc.property(anyLog, anyRetention, fc.nat(999), (drafts, vars, seed) => {
      fc.pre(drafts.length > 0);
      const store = storeOf(vars).writeRoughly(drafts, seed);
      const runs = store.page().items.filter(({ id }) => id);
      for (const run of runs) expect(store.page({ run: run.id }).items).toEqual([run]);
      const ofThread = store.pages({ thread: "thread_1", limit: 1 }).flatMap(({ items }) => items);
      expect(ofThread).toEqual(runs.filter(({ threadId }) => threadId === "thread_1"));

      const seq = seed % drafts.length;
      const { items, gap } = store.page({ after: `e-${seq}b` });
      if (gap) expect(seq + 1).toBeLessThan(store.log.bounds.first);
      else expect(items).toEqual(plain(transcriptOf(store.events.slice(seq))));
    });
    await fc.assert(property, { seed: 19, numRuns: Number(process.env.PROPERTY_RUNS ?? 40) });
  });
});

describe("the compacted runs give the transcript of the single events", () => {
  function compare(streams, filtersEach) {
    for (const [seed, { name, chunks }] of streams.entries()) {
      const drafts = [userSays("u1"), ...ingest(chunks).events];
      const store = seed % 2 ? storeOf().write(drafts) : storeOf().writeRoughly(drafts, seed);
      store.log.expireEvents();
      for (const format of FORMAT_NAMES) {
        for (const at of range(0, filtersEach - 1)) {
          const view = { format, filter: at ? FILTERS[(seed + at) % FILTERS.length] : EVERYTHING };
          expect(store.page(view).items, `${name} as ${format}`).toEqual(foldSingly(store.events, view));
        }
      }
    }
  }

  it("in each dialect, with every filter", () => {
    const turn = {
      think: ["Let ", "me see."],
      say: words(5),
      cite: { url: "https://example.com", title: "Source" },
      calls: ["a", "b"].map((id) => ({ id, name: "find", arguments: '{"order":9007199254740993}' })),
    };
    const streams = Object.entries(ALL_TURNS).map(([name, framesOf]) => ({ name, chunks: framesOf(turn) }));
    compare(streams, FILTERS.length + 1);
  });

  it.runIf(process.env.CORPUS_DIR)("for each stream in CORPUS_DIR and AGENTS_DIR", { timeout: 300_000 }, () => {
    const all = [...recordings(process.env.CORPUS_DIR), ...recordings(process.env.AGENTS_DIR)];
    expect(all.length).toBeGreaterThan(0);
    compare(
      all.map(({ bytes, expected }) => ({ name: expected.file, chunks: [bytes] })),
      process.env.PROPERTY_RUNS ? FILTERS.length + 1 : 2,
    );
  });
});

function turn(number, text = "Yes.", id = `run_${number}`) {
  const r = runOf(id);
  return [userSays(`u${number}`), r.run("created"), ...r.say(`msg_${number}`, text), r.run("completed")];
}

const idsOf = ({ items }) => items.map(({ id }) => id);

describe("a compacted answer", () => {
  const deltas = words(1000);
  it.each([
    ["Chat Completions", chatTurn({ say: deltas })],
    ["Azure", azure().text(deltas)],
    ["Responses, with a citation", ALL_TURNS.responses({ say: deltas, cite: { url: "https://example.com" } })],
  ])("from %s takes its text and 2 KB at most", (_name, frames) => {
    const { log } = storeOf().write([userSays("u1", "Tell me a story."), ...ingest(frames).events]);
    log.expireEvents();
    expect(log.segments.bytes - deltas.join("").length).toSatisfy((extra) => extra > 0 && extra < 2000);
  });

  it("keeps large integers, and text that looks like a reference or a prototype", () => {
    const r = runOf();
    const data = JSON.parse('{"__proto__":"~0 and more","list":["~","~1"]}');
    const store = storeOf().write([r.run("created"), r.event("app.order", { id: JSON.rawJSON("9007199254740993") })]);
    store.write([r.event("app.odd", data)]);
    const before = store.text({ format: "ui-message" });
    store.log.expireEvents();
    expect(store.text({ format: "ui-message" })).toBe(before);
    expect(before).toContain('{"id":9007199254740993}');
  });

  it("gives back its events as they were stored, with the upstream's last position", () => {
    const r = runOf();
    const drafts = [r.run("created"), ...r.say("m", "a", "b"), r.event("unknown.noise", 1)];
    const store = storeOf().write(drafts.map((draft, at) => ({ ...draft, mark: `${at}` })));
    const [created, , , completed] = store.log.entries(0);
    store.log.expireEvents();
    const kept = [...keptEntries(store.log, 0)];
    expect([kept[0].json, kept[2].json, kept[2].mark]).toEqual([created.json, completed.json, '"4"']);
  });
});

it("pages through runs that all have one id", () => {
  const store = storeOf().write(range(1, 7).flatMap((number) => turn(number, `Answer ${number}`, "same")));
  const pages = store.pages({ limit: 3 }).map(({ items }) => items.map(({ parts }) => parts[0].text.at(-1)).join());
  expect(pages).toEqual(["1", "2,3,4", "5,6,7"]);
});

it("reads as little for the last runs of a long feed as of a short one, though its runs always overlap", () => {
  const [short, long] = [100, 1000].map((count) => {
    const store = storeOf().write([runOf("run_0").run("created")]);
    for (const n of range(1, count))
      store.write([runOf(`run_${n}`).run("created"), runOf(`run_${n - 1}`).run("completed")]);
    store.storage.rowsRead = 0;
    expect(idsOf(store.page({ limit: 2 }))).toEqual([`run_${count - 1}`, `run_${count}`]);
    return store.storage.rowsRead;
  });
  expect(long).toBe(short);
});

it("compacts a run that outgrows a segment as it goes, and frees the batches that retention has dropped", () => {
  const r = runOf();
  const store = storeOf({ RETAIN_EVENTS: 3 }).write([userSays("u1"), r.run("created")]);
  const pieces = range(1, 25).map((number) => `${number}`.padEnd(200 * KiB, "."));
  for (const text of pieces) store.write([r.event("message.delta", { index: 0, text }, { messageId: "m" })]);
  const [{ bytes }] = store.storage.db.prepare("SELECT sum(length(body)) AS bytes FROM batches").all();
  expect(bytes).toBeLessThan(2 * MiB);
  const { items, gap } = store.page({ limit: 1 });
  expect([items[0].input, items[0].parts[0].text === pieces.join(""), gap]).toEqual([
    [userSays("u1").data],
    true,
    false,
  ]);
});

describe("past 8 MiB", () => {
  it("a page ends early, and the pages before it have the rest, also a run that is larger than a page", () => {
    const store = storeOf();
    for (const [at, size] of [3, 9, 3, 3, 3].entries()) store.write(turn(at + 1, "a".repeat(size * MiB)));
    while (store.log.hasBacklog) store.log.compactBacklog();
    expect(store.pages({}).map((page) => [idsOf(page).join(), page.gap])).toEqual([
      ["run_1", false],
      ["run_2", true],
      ["run_3", true],
      ["run_4,run_5", true],
    ]);
  });

  it("a query that matches little stops early too, and its pages miss nothing", () => {
    const store = storeOf();
    for (const number of range(1, 30)) {
      const threadId = number % 14 === 1 ? "rare" : "common";
      const r = runOf(`run_${number}`, threadId);
      store.write([r.run("created"), r.event("app.filler", "a".repeat(MiB)), r.run("completed")]);
    }
    expect(store.pages({ thread: "rare" }).map((page) => [idsOf(page).join(), page.gap])).toEqual([
      ["run_1", false],
      ["run_15,run_29", true],
    ]);
  });

  it("a run that is too large for any page is left out, and `gap` says so", () => {
    const store = storeOf().write([...turn(1), ...turn(2, "a".repeat(LIMITS.transcriptRunBytes))]);
    expect(store.pages({ limit: 1 }).map((page) => [idsOf(page), page.gap])).toEqual([
      [["run_1"], false],
      [[], true],
    ]);
  });
});

describe("past TRANSCRIPT_BYTES", () => {
  it("the runs that are left are the newest, and whole", async () => {
    const property = fc.property(anyLog, fc.integer({ min: 1, max: 3000 }), (drafts, TRANSCRIPT_BYTES) => {
      const store = storeOf({ TRANSCRIPT_BYTES });
      for (const draft of drafts) store.write([draft]);
      const withoutInput = (runs) => runs.filter(({ id }) => id).map(({ input: _input, ...run }) => run);
      const whole = withoutInput(plain(transcriptOf(store.events)));
      const { items, gap } = store.page();
      // An event that comes for a run after all of it was dropped cannot be told from a run that was joined late.
      const lost = new Set(store.events.slice(0, store.log.transcriptHorizon.first - 1).map(({ runId }) => runId));
      expect(withoutInput(items).filter(({ id }) => !lost.has(id))).toEqual(whole.filter(({ id }) => !lost.has(id)));
      const hasLateEvent = items.some(({ id }) => lost.has(id));
      if (whole.length && !hasLateEvent) expect(idsOf({ items })).toContain(whole.at(-1).id);
      expect(gap).toBe(store.log.transcriptHorizon.first > 1);
    });
    await fc.assert(property, { seed: 20, numRuns: Number(process.env.PROPERTY_RUNS ?? 60) });
  });

  it("a run goes whole, though its end lies in a segment that stays", () => {
    const [long, short] = [runOf("long"), runOf("short")];
    const store = storeOf({ TRANSCRIPT_BYTES: 2000 });
    store.write([
      long.run("created"),
      ...long.say("m", "a".repeat(1500)),
      short.run("created"),
      short.run("completed"),
    ]);
    store.write([...long.say("n", "The end."), long.run("completed"), ...turn(3, "b".repeat(500))]);
    expect(store.page()).toMatchObject({ items: [{ id: "run_3" }], gap: true, before: null });
  });

  it("a run is not parted from a message that came during the run before", () => {
    const store = storeOf({ TRANSCRIPT_BYTES: 3500 });
    const [one, two] = [turn(1, "a".repeat(1000)), turn(2, "b".repeat(1000))];
    store.write([...one.slice(0, -1), two[0], one.at(-1), ...two.slice(1), ...turn(3, "c".repeat(1000))]);
    expect(store.page().items).toMatchObject([{ id: "run_3", input: [{ id: "u3" }] }]);
  });
});

describe.each(FORMAT_NAMES)("an unshared output, in the format %s,", (format) => {
  const r = runOf();
  const whole = { ...call, arguments: "{}" };
  const unshared = (output) => [{ toolCallId: "call_1", output }];
  const drafts = (isShared) => [
    r.run("created"),
    ...r.ask("step_1", whole),
    { ...r.close("step_1", { ...whole, output: isShared ? "first" : undefined }), unshared: unshared("first") },
    ...r.ask("step_2", whole),
    r.close("step_2", { ...whole, output: isShared ? "second" : undefined }),
    { ...r.run("in_progress"), unshared: unshared("second") },
  ];

  it("is on the latest call with its id as if it were shared, and only when it is asked for", () => {
    const store = storeOf().write(drafts(false));
    const shared = storeOf().write(drafts(true)).page({ format }).items;
    expect(JSON.stringify(shared)).toMatch(/first.*second/);
    for (const _resolution of ["single", "compacted"]) {
      expect(store.page({ format, unshared: true }).items).toEqual(shared);
      expect(store.text({ format })).not.toMatch(/first|second/);
      store.write([{ kind: "unknown.noise", data: 1 }]).log.expireEvents();
    }
  });
});

it("gives a part its sub-agent, and keeps no reason of a wait that is over", () => {
  const r = runOf();
  const subagent = { id: "helper", name: "Helper" };
  const note = r.say("note", "Hm.").map((draft) => ({ ...draft, subagent }));
  const store = storeOf().write([r.run("created"), ...note, ...r.ask("step", call, { reason: "needs_new_run" })]);
  expect(store.page().items).toMatchObject([{ reason: "needs_new_run", parts: [{ subagent }, { type: "tool" }] }]);
  store.write([r.run("completed")]);
  expect(store.page().items[0]).not.toHaveProperty("reason");
  expect(store.page({ subagents: false }).items[0].parts).toMatchObject([{ type: "tool" }]);
});

it("leaves the log as it was when compacting fails in the write that ends a run", () => {
  const drafts = turn(1);
  const store = storeOf().write(drafts.slice(0, -1));
  const before = store.text();
  store.storage.db.exec("CREATE TRIGGER full BEFORE INSERT ON segments BEGIN SELECT RAISE(ABORT, 'full'); END");
  expect(() => store.write(drafts.slice(-1))).toThrow("full");
  expect(() => store.log.expireEvents()).toThrow("full");
  expect([store.text(), store.log.bounds.first]).toEqual([before, 1]);
});

it("compacts a long stream of format 2 in slices, and gives its whole transcript all the while", () => {
  const store = storeOf();
  for (const number of range(1, 30)) store.write(turn(number, `${number}`.padEnd(150 * KiB, ".")));
  const whole = store.text();
  const header = JSON.stringify({ version: 2, epoch: "e", createdAt: 0, first: 1, dropped: {} });
  store.storage.db.exec(`DROP TABLE segments; UPDATE documents SET body = CAST('${header}' AS BLOB)`);

  const compactedRuns: number[] = [];
  // Each slice follows a restart, and retention would already drop nearly every event.
  const restart = () => Object.assign(store, { log: openLog(store.storage, { RETAIN_EVENTS: 1 }) }).log;
  while (restart().hasBacklog) {
    compactedRuns.push(store.log.segments.runs);
    store.write([{ kind: "unknown.noise", data: 1 }]);
    expect(idsOf(store.page({ limit: 2 }))).toEqual(["run_29", "run_30"]);
    expect(store.text().replace(/e-\d+b/, "") === whole.replace(/e-\d+b/, "")).toBe(true);
    store.log.compactBacklog();
  }
  expect([...compactedRuns, store.log.segments.runs]).toEqual([0, 13, 26, 30]);
  expect(store.pages({ limit: 7 }).flatMap(idsOf)).toEqual(range(1, 30).map((number) => `run_${number}`));
});
