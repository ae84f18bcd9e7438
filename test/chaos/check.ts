// The checker: pure functions from what was observed to what is wrong with it.
import { isDeepStrictEqual } from "node:util";
import { argumentsOf, type Script, textsOf } from "../../demo/stand-in/script.ts";
import { isTerminal } from "../../src/events/kinds.ts";
import type { Notice, RelayEvent } from "../../src/events/types.ts";
import { argumentsOf as joinedArguments, range, textOf } from "../support/events.ts";

export interface Witness {
  name: string;
  /** The kinds that it asked for. */
  wanted: RegExp;
  events: RelayEvent[];
  notices: Notice[];
}

/** One run that the driver asked for, however often it sent the request. */
export interface Order {
  script: Script;
  /** The text of its user's message, which no other order has. */
  prompt: string;
  /** The relay answered with a success. */
  accepted: boolean;
  /** A user pressed stop while it was the latest. */
  stopped: boolean;
  /** The runs that the upstream started for it, each with its last status there. */
  started: { runId: string; status: string }[];
}

export interface Evidence {
  stream: string;
  /** Read from disk, after a last SIGKILL. */
  log: RelayEvent[];
  witnesses: Witness[];
  orders: Order[];
  /** How many numbered events the relay has taken from `publish`. */
  published: number;
}

type Check = (evidence: Evidence) => Iterable<string>;

export const CHECKS = {
  *"the log counts from 1 without a hole"({ log }) {
    const at = log.findIndex((event, index) => event.seq !== index + 1);
    if (at >= 0) yield `event ${at + 1} has the number ${log[at]?.seq}`;
  },

  *"every event that a subscriber saw is in the log, unchanged"({ log, witnesses }) {
    for (const { name, events } of witnesses) {
      const odd = events.find((event) => !isDeepStrictEqual(event, log[event.seq - 1]));
      if (odd) yield `${name} saw ${odd.kind} as ${odd.id}; the log has ${log[odd.seq - 1]?.kind ?? "nothing"} there`;
    }
  },

  *"no subscriber has a hole"({ log, witnesses }) {
    for (const { name, wanted, events } of witnesses) {
      const seen = new Set(events.map((event) => event.seq));
      const missed = log.filter((event) => wanted.test(event.kind) && !seen.has(event.seq));
      if (missed.length) yield `${name} missed ${missed.length} events, the first at ${missed[0]?.seq}`;
    }
  },

  *"no subscriber has a repeat or a swap"({ witnesses }) {
    for (const { name, events } of witnesses) {
      const at = events.findIndex((event, index) => event.seq <= (events[index - 1]?.seq ?? 0));
      if (at >= 0) yield `${name} got ${events[at]?.seq} after ${events[at - 1]?.seq}`;
    }
  },

  *"no subscriber gets a kind that it did not ask for, or a false alarm"({ witnesses }) {
    for (const { name, wanted, events, notices } of witnesses) {
      const odd =
        events.find((event) => !wanted.test(event.kind)) ??
        notices.find(
          (notice) => notice.kind === "relay.gap" || (notice.kind === "relay.end" && !notice.data.reconnect),
        );
      if (odd) yield `${name} got ${odd.kind}`;
    }
  },

  *"every run ends in one terminal event"({ log, orders }) {
    for (const [runId, events] of Map.groupBy(log, (event) => event.runId)) {
      const kinds = events.map((event) => event.kind).filter((kind) => kind !== "stream.done");
      if (runId && kinds.findIndex(isTerminal) !== kinds.length - 1) yield `${runId} ends in ${kinds.slice(-3)}`;
    }
    const accepted = orders.filter((order) => order.accepted).length;
    const ended = log.filter((event) => isTerminal(event.kind)).length;
    if (ended < accepted) yield `${accepted} runs were accepted and ${ended} ended`;
  },

  *"no run starts twice"({ orders }) {
    for (const { started } of orders) {
      if (started.length > 1) yield `one order started ${started.map((run) => run.runId).join(" and ")}`;
    }
  },

  *"a run whose id reached the log ends there as it did upstream"({ log, orders }) {
    const lastByRun = new Map(log.filter(({ kind }) => kind.startsWith("run.")).map((event) => [event.runId, event]));
    for (const { started, stopped } of orders) {
      for (const { runId, status } of started) {
        const last = lastByRun.get(runId);
        // The relay does not wait for ever for an upstream that hangs on a cancel, or refuses it.
        const isGivenUp = stopped && last?.kind === "run.cancelled" && last.synthetic;
        if (last && last.kind !== `run.${status}` && !isGivenUp)
          yield `${runId} is ${status} upstream, but ${last.kind} at ${last.seq}`;
      }
    }
  },

  *"a user's message is logged once"({ log, orders }) {
    for (const { prompt, accepted } of orders) {
      const times = log.filter((event) => event.kind === "user.message" && event.data.text === prompt).length;
      if (times > 1 || (accepted && times === 0)) yield `"${prompt}" is logged ${times} times`;
    }
  },

  *"published events are logged once and in order"({ log, published }) {
    const numbers = log.filter(({ kind }) => kind === "app.tick").map(({ data }) => data);
    if (!isDeepStrictEqual(numbers, range(1, published)))
      yield `${published} were published, and the log has ${numbers}`;
  },

  *"the deltas of a completed run give its text and tool arguments exactly once"({ log, orders }) {
    const eventsByRun = Map.groupBy(log, (event) => event.runId);
    for (const { script, started } of orders) {
      const events = eventsByRun.get(started[0]?.runId ?? "") ?? [];
      if (!events.some((event) => event.kind === "run.completed")) continue;
      const got = [textOf(events), ...joinedArguments(events)];
      const scripted = [textsOf(script).join(""), ...argumentsOf(script)];
      if (isDeepStrictEqual(got, scripted)) continue;
      yield `${started[0]?.runId} gave ${JSON.stringify(got)} for ${JSON.stringify(scripted)}`;
    }
  },
} satisfies Record<string, Check>;

export type CheckName = keyof typeof CHECKS;

export interface Verdict {
  name: string;
  /** Empty if it passed. */
  problems: string[];
}

export const problemsOf = (name: CheckName, streams: Evidence[]): string[] =>
  streams.flatMap((evidence) => [...CHECKS[name](evidence)].map((problem) => `${evidence.stream}: ${problem}`));

export const check = (streams: Evidence[]): Verdict[] =>
  (Object.keys(CHECKS) as CheckName[]).map((name) => ({ name, problems: problemsOf(name, streams) }));
