import { describe, expect, it } from "vitest";
import { nextOfFeed } from "../../src/relay/feeds/life-cycle.ts";
import { next, PHASES } from "../../src/relay/runs/life-cycle.ts";
import { WAITS } from "../../src/relay/runs/schedule.ts";
import { randomFrom } from "../support/events.ts";
import { World } from "../support/life-cycle-world.ts";
import { snippet } from "../support/snippets.ts";

const SEQUENCES = 100_000;
const LONGEST = 24;

const isAtRest = ({ state }) => state.is === "idle" || state.is === "waiting";

/** With no word from the upstream, a cancel alone ends the run. */
function cancelIn(world) {
  const start = world.now;
  world.happen({ type: "cancel", canWait: false });
  if (world.run.is !== "over") world.passDeadline();
  if (world.run.is !== "over" || world.now > start + WAITS.cancel) throw new Error("cancel ends a run in time");
}

/** After a crash, and with no word from anyone, deadlines alone bring the stream to rest. */
function abandon(world) {
  world.restart();
  for (let alarms = 0; alarms < 30 && !isAtRest(world); alarms++) {
    world.passDeadline();
    // A request has a limit of its own, which the model leaves to a further crash.
    if (world.task === "resend") world.restart();
  }
  if (!isAtRest(world)) throw new Error("deadlines bring a stream to rest");
  if (world.begun !== world.ended + Number(world.run.is === "waiting")) throw new Error("every run ends or waits");
}

/** Plays random sequences, and counts the states in which they stop. */
function explore(transition, sequences) {
  const random = randomFrom(9);
  const stoppedIn = {};
  for (let played = 0; played < sequences; played++) {
    let world = new World(transition, random);
    try {
      for (let turns = 1 + random(LONGEST); turns > 0; turns--) world.turn();
      stoppedIn[world.state.is] = (stoppedIn[world.state.is] ?? 0) + 1;
      const other = world.copy();
      cancelIn(world);
      world = other;
      abandon(world);
    } catch (error) {
      throw new Error(`Broken rule: ${error.message}\n${world.trail.join("\n")}`, { cause: error });
    }
  }
  return stoppedIn;
}

describe("a run's life cycle", () => {
  it("keeps its rules through 100,000 random sequences of happenings, which stop in every state", () => {
    const stoppedIn = explore(next, SEQUENCES);
    expect(Object.keys(PHASES).filter((state) => !(stoppedIn[state] >= 100))).toEqual([]);
  });

  it.each([
    ["starting", "restarted", (state) => ({ state, effects: ["send"] }), "a request leaves once"],
    ["streaming", "closed", () => ({ state: { is: "idle" } }), "no run is open while the stream is idle"],
    ["cancelling", "due", (state) => ({ state }), "cancel ends a run in time"],
    ["interrupted", "due", (state) => ({ state }), "deadlines bring a stream to rest"],
    ["streaming", "due", (state) => ({ state: { ...state, deadline: undefined } }), "a busy state has a deadline"],
    ["retrying", "due", () => ({ state: { is: "waiting" } }), "answers that the relay keeps are not left lying"],
    [
      "answering",
      "refused",
      (state, what) => next(state, { ...what, sender: "caller" }),
      "no answer that was accepted is lost",
    ],
    ["streaming", "check-free", (state) => ({ state }), "a command that is let through finds the stream free"],
    ["idle", "check-free", (state) => ({ state, events: [{ log: "end" }] }), "a run ends only once"],
  ])("would be caught if %s took %s wrongly", (is, type, wrong, rule) => {
    const broken = (state, what) => (state.is === is && what.type === type ? wrong(state, what) : next(state, what));
    expect(() => explore(broken, 5000)).toThrow(rule);
  });

  it("makes every move that its diagram shows", () => {
    const made = new Set();
    explore((state, what) => {
      const step = next(state, what);
      made.add(`${state.is} --> ${step.state.is}`);
      return step;
    }, 20_000);
    const drawn = snippet("life-cycle-diagram").match(/\w+ --> \w+/g);
    expect(drawn.filter((move) => !made.has(move))).toEqual([]);
    expect(new Set(drawn.join(" --> ").split(" --> "))).toEqual(new Set(Object.keys(PHASES)));
  });

  it.each([
    [{ is: "refused", failure: { code: "", message: "" }, deadline: 0 }, { type: "due" }],
    [
      { is: "answering", round: 1, deadline: 0 },
      { type: "refused", sender: "sdk", failure: { code: "", message: "" } },
    ],
  ])("fails a run of the proxy in %j without touching it upstream, where its caller may go on", (state, what) => {
    const run = { is: "waiting", round: 1, canRecover: false, cancels: "by-call" };
    const { events, effects } = next(state, { ...what, run, now: 0 });
    expect([events.at(-1).log, effects.filter((effect) => effect !== "hang-up")]).toEqual(["fail", []]);
  });

  it("waits longer after each response that brings nothing new, and gives up after seven", () => {
    const world = new World(next, randomFrom(1));
    Object.assign(world, { state: { is: "streaming", failures: 0 }, run: { is: "running", canRecover: true } });
    const waits: number[] = [];
    for (;;) {
      world.task = undefined;
      world.happen({ type: "closed", cause: "Cut.", hasMoved: false, isWhole: false });
      if (isAtRest(world) || waits.push(world.state.deadline - world.now) > 10) break;
      world.passDeadline();
      world.task = undefined;
      world.happen({ type: "resumed" });
    }
    expect(waits).toHaveLength(6);
    for (const [tries, wait] of waits.entries()) expect(wait).toBeGreaterThanOrEqual(250 * 2 ** tries);
    expect(world.run).toEqual({ is: "over" });
  });
});

describe("a feed's life cycle", () => {
  const woken = (hasAudience, now) => ({ type: "woken", hasAudience, now, lingerMs: 60 });

  it.each([
    [{ is: "idle" }, woken(true, 0), { state: { is: "following" }, effect: "connect" }],
    [{ is: "following" }, woken(false, 10), { state: { is: "following", deadline: 70 } }],
    [{ is: "following", deadline: 70 }, woken(true, 69), { state: { is: "following" }, effect: "connect" }],
    [{ is: "following", deadline: 70 }, woken(false, 70), { state: { is: "idle" }, effect: "let-go" }],
    [{ is: "following" }, { type: "ended" }, { state: { is: "ended" }, effect: "give-up" }],
    [{ is: "ended" }, woken(true, 0), { state: { is: "ended" } }],
  ])("goes from %j on %j", (state, what, step) => expect(nextOfFeed(state, what)).toEqual(step));
});
