import * as fc from "fast-check";
import { expect, it } from "vitest";
import { LIMITS, MiB } from "../../src/base/limits.ts";
import { allows, parseFilter } from "../../src/events/filter.ts";
import { reduceTranscript } from "../../src/events/transcript.ts";
import { range, transcriptOf } from "../support/events.ts";
import { logOf, runOf, userSays } from "../support/views.ts";

const call = { index: 0, id: "call_1", type: "mcp", name: "mail", arguments: "{}" };

function turn(number, text = "Yes.") {
  const r = runOf(`run_${number}`, `thread_${number % 2}`);
  return [userSays(`u${number}`), r.run("created"), ...r.say(`msg_${number}`, text), r.run("completed")];
}

const idsOf = ({ runs }) => runs.map(({ id }) => id);

it("holds a message as a pending run, which the next run takes over", () => {
  const [one, two] = [runOf("one"), runOf("two")];
  const { events } = logOf([
    userSays("a"),
    one.run("created"),
    userSays("b"),
    one.event("user.message", { id: "c", text: "c" }),
    one.run("completed"),
    two.run("created"),
  ]);
  const inputs = (count) =>
    transcriptOf(events.slice(0, count)).map(({ id, status, input }) => [id, status, input.map(({ id }) => id).join()]);
  expect(inputs(1)).toEqual([["", "pending", "a"]]);
  expect(inputs(4)).toEqual([
    ["one", "queued", "a,c"],
    ["", "pending", "b"],
  ]);
  expect(inputs(6)).toEqual([
    ["one", "completed", "a,c"],
    ["two", "queued", "b"],
  ]);
});

it("keeps whether a call was approved", () => {
  const r = runOf();
  const log = logOf([
    r.run("created"),
    ...r.ask("step_1", call),
    r.calls("step_1", { index: 0, type: "mcp", approved: false }),
    r.close("step_1", call),
  ]);
  expect(log.transcript().runs[0].parts).toMatchObject([{ call: { ...call, approved: false } }]);
});

/** Runs that may overlap, as in a feed, with messages and failed starts anywhere. */
const anyLog = fc.array(fc.tuple(fc.nat(11), fc.nat(2)), { maxLength: 60, size: "max" }).map((moves) => {
  const open: any[] = [];
  return moves.flatMap(([move, which], at) => {
    if (move < 2) return userSays(`u${at}`);
    if (move === 2) return { ...runOf(`failed_${at}`).run("failed"), synthetic: true };
    const r = open[which % open.length];
    if (!r || move === 3) return open[open.push(runOf(`run_${at}`, `thread_${which}`)) - 1].run("created");
    const step = `step_${which}`;
    const content = [
      r.event("user.message", { id: `u${at}`, text: "more" }),
      r.event("reasoning.delta", { index: 0, text: "hm" }, { stepId: step }),
      r.say(`msg_${which}`, "a", "b").slice(0, which + 1),
      r.ask(step, call),
      r.close(step, { ...call, approved: true, output: "sent" }),
      r.event("app.note", at),
    ];
    return content[move - 4] ?? open.splice(open.indexOf(r), 1)[0].run(move === 10 ? "completed" : "cancelled");
  });
});

const anyFilter = fc
  .constantFrom("*", "*", "message,user", "user", "-run.created", "-user")
  .map((kinds) => parseFilter([kinds]));

it("equals the whole log reduced, once the events after its cursor are added", async () => {
  const property = fc.property(anyLog, fc.nat(), anyFilter, (drafts, moment, filter) => {
    const log = logOf(drafts);
    const shown = log.events.filter(({ kind }) => allows(filter, kind));
    const { runs, cursor, gap } = log.transcript({ head: moment % (drafts.length + 1), filter });
    const later = shown.filter(({ seq }) => seq > Number(/-(\d+)/.exec(cursor)[1]));
    expect(later.reduce(reduceTranscript, runs)).toEqual(transcriptOf(shown));
    expect(gap).toBe(false);
  });
  await fc.assert(property, { seed: 11, numRuns: 400 });
});

it("gives the end of the whole transcript for any limit", async () => {
  const property = fc.property(anyLog, fc.integer({ min: 1, max: 4 }), anyFilter, (drafts, limit, filter) => {
    const log = logOf(drafts);
    const { runs } = log.transcript({ filter });
    expect(log.transcript({ filter, limit }).runs).toEqual(runs.slice(runs.at(-1)?.id === "" ? -limit - 1 : -limit));
    for (const run of runs.filter(({ id }) => id)) expect(log.transcript({ filter, run: run.id }).runs).toEqual([run]);
  });
  await fc.assert(property, { seed: 12, numRuns: 400 });
});

it("keeps the runs of one thread", () => {
  const log = logOf(range(1, 6).flatMap((number) => turn(number)));
  expect(idsOf(log.transcript({ thread: "thread_1" }))).toEqual(["run_1", "run_3", "run_5"]);
  expect(log.transcript({ thread: "thread_1", limit: 1 }).runs).toMatchObject([{ id: "run_5", input: [{ id: "u5" }] }]);
});

it("reads as little for the last 20 of 2,000 runs as of 200", () => {
  const [short, long] = [200, 2000].map((count) => {
    const { rowsRead, transcript } = logOf(range(1, count).flatMap((number) => turn(number)));
    expect(transcript({ limit: 20 }).runs).toHaveLength(20);
    return rowsRead();
  });
  expect(long).toBe(short);
});

it.each(["sse", "ui-message", "ag-ui"])("leaves the oldest runs out past 8 MiB, in the format %s", (format) => {
  const log = logOf(range(1, 5).flatMap((number) => turn(number, "é".repeat(1.5 * MiB))));
  const transcript = log.transcript({ format });
  const json = JSON.stringify(transcript);
  expect(Buffer.byteLength(json)).toBeLessThan(LIMITS.transcriptBytes);
  expect([transcript.gap, json.match(/"id":"u\d"/g)]).toEqual([true, ['"id":"u4"', '"id":"u5"']]);
  expect(log.transcript({ format, limit: 2 }).gap).toBe(false);
});

it("goes on after a run that is too large by itself", () => {
  const transcript = logOf([...turn(1), ...turn(2, "a".repeat(9 * MiB)), ...turn(3)]).transcript();
  expect([idsOf(transcript), transcript.gap]).toEqual([["run_3"], true]);
});
