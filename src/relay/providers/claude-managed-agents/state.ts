// What is stored of a session's turn. One `ResponseState` serves the whole turn, through all of its tool rounds.

import type { ResponseState } from "../../normalize/response-state.ts";

/** The relay's own first frame of a turn that it asked for, since no event names its session. */
export const INPUT_POSTED = "relay.input_posted";

interface TurnState {
  /** The relay posted the turn's input, and so knows where the session is. */
  isPosted?: true;
  /** The id of that input, until the session has begun to work on it. */
  inputId?: string;
  /**
   * Set while the stream may still bring an earlier turn's events. The session's next start ends `"start"`. Once it
   * has said that the input is in its queue, only the input's own echo ends the wait.
   */
  awaits?: "start" | "echo";
  /**
   * The last whole event that was read. It is here and not in `cursor`, because it has to be stored together with the
   * usage, which events add to without showing in the log. Previews do not move it.
   */
  last?: { id: string; at?: string };
  /** The session has said that it runs, and nothing else since. */
  isRunning?: boolean;
  /** The model is writing, and may yet make further calls. */
  isWriting?: boolean;
  /** An interrupted turn ends like any other. */
  isInterrupted?: boolean;
  mainThread?: string;
  /** The id of a start that came during a wait. It names the next run, if this one is given up. */
  nextRunId?: string;
  /** The calls of the current wait whose answers the session has not echoed. */
  unechoed?: string[];
}

export const turnOf = (response: ResponseState): TurnState => response.own;
