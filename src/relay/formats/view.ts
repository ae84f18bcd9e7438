import type { Filter } from "../../events/filter.ts";
import type { Notice } from "../../events/types.ts";
import type { FORMATS } from "./registry.ts";

export type FormatName = keyof typeof FORMATS;

/** All that decides which bytes a batch becomes. Subscribers with equal views share one encoding. */
export interface View {
  format: FormatName;
  filter: Filter;
  raw: boolean;
  untilRun: boolean;
  /** With `untilRun`: it also ends when the run waits, and the waiting calls are the reader's to answer. */
  untilAction?: boolean;
  /** In a chat format: the tools whose calls are the reader's to answer. The response ends when one of them waits. */
  readerTools?: string[];
  /** Only the events of this run, or of this thread. */
  run?: string;
  thread?: string;
  /** The events that sub-agents caused are left out. */
  subagents?: false;
  /** Deltas merge in live batches too. */
  compactLive?: boolean;
  /** The reader has itself answered the calls that the run waited for. */
  hasAnswered?: boolean;

  // The rest is set when the connection opens.

  /** The wanted run starts after this `seq`. Its user's message may stand earlier, in the middle of another run. */
  startsAfter?: number;
  /** For a chat format, which carries state: the `seq` from which that is built. */
  since?: number;
  /** The reader has the events through this `seq`. They build the state, and are not sent. */
  seen?: number;
  /** The head of the log. A wait that was answered before it does not end the response. */
  openedAt?: number;
  /** Notices that have to follow the start of the run. */
  notices?: Notice[];
}

/** `openedAt` is left out, as it makes no difference once a reader has caught up. */
export const keyOf = ({ openedAt: _openedAt, ...view }: View): string => JSON.stringify(view);
