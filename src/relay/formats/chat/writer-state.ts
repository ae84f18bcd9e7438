// What a chat format remembers of a run between two batches. Subscribers who are at the same place share it, so each
// batch is written on a copy.

import type { Interrupt, Subagent } from "../../../events/types.ts";
import { type CallsState, type ChatCall, copyCalls, noCalls } from "./calls.ts";
import { copyProse, noProse, type ProseState } from "./prose.ts";

/** A round of calls or questions. One that is answered in parts is logged again each time, with what is left of it. */
export interface Wait {
  /** Of the round's latest `run.requires_action`, and of its first. */
  seq: number;
  firstSeq: number;
  calls: ChatCall[];
  /** The upstream's own questions, which need not be about a call. */
  interrupts?: Interrupt[];
  /** A response ends here, unless the log already holds what followed. */
  endsResponse: boolean;
  /** The reader has had to give an approval or an output in this round. */
  hasAskedReader: boolean;
  /** The upstream's response is over, so whatever comes next continues the run. */
  isParked?: boolean;
}

export interface WriterState {
  run?: { runId: string; threadId?: string };
  /** The run before, whose stragglers start nothing. */
  endedId?: string;
  isAnnounced?: boolean;
  prose: ProseState;
  calls: CallsState;
  /** The sub-agents that the reader has heard of, for a protocol that announces them. */
  subagents: Map<string, Subagent & { isActive: boolean }>;
  wait?: Wait;
  /** The waiting calls whose outputs came from this reader. */
  answered?: Set<ChatCall>;
  /** Events that came before the run, which has to be announced first. */
  held: { kind: string; json: string }[];
}

export const blankState = (): WriterState => ({ prose: noProse(), calls: noCalls(), subagents: new Map(), held: [] });

/** `structuredClone` would also copy every text, and is slow enough to show in a run of hundreds of calls. */
export function copyState(state: WriterState): WriterState {
  const { prose, calls, subagents, wait, answered, held } = state;
  const copies = new Map<ChatCall, ChatCall>();
  function copyOf(call: ChatCall): ChatCall {
    const copy = copies.get(call) ?? { ...call };
    copies.set(call, copy);
    return copy;
  }
  return {
    ...state,
    prose: copyProse(prose),
    calls: copyCalls(calls, copyOf),
    subagents: new Map(subagents.entries().map(([id, subagent]) => [id, { ...subagent }])),
    wait: wait && { ...wait, calls: wait.calls.map(copyOf) },
    answered: answered && new Set(answered.values().map(copyOf)),
    held: [...held],
  };
}
