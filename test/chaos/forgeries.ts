import type { RelayEvent } from "../../src/events/types.ts";
import { type CheckName, type Evidence, problemsOf, type Verdict } from "./check.ts";

type Forgery = (evidence: Evidence) => Partial<Evidence>;

const seeing =
  (change: (events: RelayEvent[]) => RelayEvent[]): Forgery =>
  ({ witnesses }) => ({ witnesses: witnesses.map((witness) => ({ ...witness, events: change(witness.events) })) });

const without =
  (kind: string): Forgery =>
  ({ log }) => ({ log: log.filter((event) => event.kind !== kind) });

/** For each check, a change to true evidence that the check must notice. */
const FORGERIES: Record<CheckName, Forgery> = {
  "the log counts from 1 without a hole": ({ log }) => ({ log: log.toSpliced(1, 1) }),
  "every event that a subscriber saw is in the log, unchanged": seeing((events) =>
    events.map((event, index) => (index === 1 ? { ...event, ts: event.ts + 1 } : event)),
  ),
  "no subscriber has a hole": seeing((events) => events.slice(0, -1)),
  "no subscriber has a repeat or a swap": seeing((events) => [...events.slice(0, 2).reverse(), ...events.slice(2)]),
  "no subscriber gets a kind that it did not ask for, or a false alarm": ({ log, witnesses }) => ({
    witnesses: witnesses.map((witness) => ({ ...witness, events: log })),
  }),
  "every run ends in one terminal event": without("run.completed"),
  "no run starts twice": ({ orders }) => ({
    orders: orders.map((order) => ({ ...order, started: [...order.started, ...order.started] })),
  }),
  "a run whose id reached the log ends there as it did upstream": without("run.completed"),
  "a user's message is logged once": without("user.message"),
  "published events are logged once and in order": ({ log }) => ({ log: log.toReversed() }),
  "the deltas of a completed run give its text and tool arguments exactly once": ({ log }) => ({
    log: log.flatMap((event) => (event.kind === "message.delta" ? [event, event] : [event])),
  }),
};

/** Shows that no check passes only because it has nothing to look at. */
export function checkTheChecker(streams: Evidence[]): Verdict {
  const problems = Object.entries(FORGERIES).flatMap(([name, forge]) => {
    const forged = streams.map((evidence) => ({ ...evidence, ...forge(evidence) }));
    return problemsOf(name as CheckName, forged).length ? [] : [`"${name}" passed`];
  });
  return { name: "every check fails on forged evidence", problems };
}
