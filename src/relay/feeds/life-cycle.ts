import type { FeedState } from "../runs/stored-state.ts";

export type FeedHappening =
  /** The audience may have changed, or time has passed. */
  | { type: "woken"; hasAudience: boolean; now: number; lingerMs: number }
  /** The feed answered 204. */
  | { type: "ended" };

export interface FeedStep {
  state: FeedState;
  /** `connect` leaves an open connection as it is. The other two close it, and deal with the runs that it leaves open. */
  effect?: "connect" | "let-go" | "give-up";
}

/** A feed is followed while the stream has an audience, and a little longer. */
export function nextOfFeed(state: FeedState, what: FeedHappening): FeedStep {
  if (what.type === "ended")
    return { state: state.is === "idle" ? state : { ...state, is: "ended" }, effect: "give-up" };
  if (what.hasAudience)
    return state.is === "ended" ? { state: { is: "ended" } } : { state: { is: "following" }, effect: "connect" };
  if (state.is === "idle") return { state };
  // The deadline is stored, because an object without an audience is evicted long before the time is up.
  const { deadline = what.now + what.lingerMs } = state;
  return deadline <= what.now ? { state: { is: "idle" }, effect: "let-go" } : { state: { ...state, deadline } };
}
