import * as fc from "fast-check";
import { expect, it } from "vitest";
import { allows, parseFilter, termsOf, withinCeiling } from "../../src/events/filter.ts";
import { KINDS } from "../../src/events/kinds.ts";

it.each([
  ["", "*"],
  ["message", "message.*"],
  [" Message.Delta , RUN.* ", "message.delta,run.*"],
  ["-message.delta", "*,-message.delta"],
  ["run.completed,run.*,run", "run.*"],
  ["thread.run.step.delta,done,error", "step.delta,stream.done,stream.error"],
  ["thread.run.*,thread.message.*", "message.*,run.*"],
  [
    "ThreadMessageDelta,threadruninprogress,ThreadRunRequiresAction",
    "message.delta,run.in_progress,run.requires_action",
  ],
  ["unknown.My.Event,unknown.other.*", "unknown.my.event,unknown.other.*"],
])("reads %j as %s", (given, terms) => {
  expect(termsOf(parseFilter([given])).join()).toBe(terms);
});

it.each([
  ["mesage.delta", "message.delta"],
  ["run.complete", "run.completed"],
  ["-ThreadMesageDelta", "ThreadMessageDelta"],
  ["runs.*", "run.*"],
])("refuses %s and suggests %s", (given, suggestion) => {
  expect(() => parseFilter([given])).toThrow(`Did you mean "${suggestion}"?`);
});

it.each(["__proto__", "unknown.a b", "unknown.a*", "-", "relay.gap"])(
  "refuses %j, which can match nothing",
  (given) => {
    expect(() => parseFilter([given])).toThrow("No event has the kind");
  },
);

it("takes 64 terms and no more", () => {
  expect(termsOf(parseFilter(Array(64).fill("run")))).toEqual(["run.*"]);
  expect(() => parseFilter(Array(65).fill("run"))).toThrow("64 terms");
});

const kinds = [...KINDS, "unknown.a", "unknown.a.b", "unknown.ab"];
const families = ["thread", "run", "step", "message", "reasoning", "stream", "unknown", "unknown.a"];
const term = fc.oneof(fc.constantFrom(...kinds), fc.constantFrom("*", ...families.map((family) => `${family}.*`)));
const terms = fc.array(
  fc.oneof(
    term,
    term.map((name) => `-${name}`),
  ),
  { maxLength: 6 },
);

function model(list, kind) {
  const hits = (name) => new RegExp(`^${name.replaceAll(".", "\\.").replace("*", ".*")}$`).test(kind);
  const wanted = list.filter((name) => name[0] !== "-");
  return (wanted.length === 0 || wanted.some(hits)) && !list.some((name) => name[0] === "-" && hits(name.slice(1)));
}

it("agrees with a simple model, alone and under a ceiling", async () => {
  const property = fc.property(terms, terms, (wanted, ceiling) => {
    const passing = (filter) => kinds.filter((kind) => allows(filter, kind));
    expect(passing(parseFilter(wanted))).toEqual(kinds.filter((kind) => model(wanted, kind)));
    const both = kinds.filter((kind) => model(wanted, kind) && model(ceiling, kind));
    let granted = [];
    try {
      granted = passing(withinCeiling(parseFilter(wanted), parseFilter(ceiling)));
    } catch (error) {
      expect(error.problem.code).toBe("forbidden");
    }
    expect(granted).toEqual(both);
  });
  await fc.assert(property, { seed: 4, numRuns: 1000 });
});
