// The page's part in a round: approvals, and the outputs of the tools that run in the browser.

import type { RoundCall, WaitingRound } from "../../events/round.ts";
import type { ToolOutputs } from "../types.ts";
import { Refusal } from "./refusal.ts";
import type { Replies } from "./requests.ts";
import type { ChatOptions } from "./types.ts";

type PageTools = Pick<ChatOptions, "browserTools">;

const runsInBrowser = ({ needs, name = "" }: RoundCall, { browserTools = [] }: PageTools): boolean =>
  needs === "output" && browserTools.includes(name);

export const waitsForPage = ({ calls }: WaitingRound, tools: PageTools): boolean =>
  calls.some((call) => call.needs === "approval" || runsInBrowser(call, tools));

export const noSuchRound = (): Refusal => new Refusal(409, "no_run", "No run is waiting for these answers.");

/** Takes from the replies only what the waiting calls ask of the page, and refuses them unless that is all of it. */
export function answersFrom(replies: Replies, round: WaitingRound | null, tools: PageTools): ToolOutputs {
  if (!round || !waitsForPage(round, tools) || (replies.runId ?? round.runId) !== round.runId) throw noSuchRound();
  const approvals = round.calls
    .filter(({ needs }) => needs === "approval")
    .map(({ id, key }) => {
      // An upstream that asks with an interrupt has named it, and an AG-UI client answers by that name.
      const interrupt = round.interrupts?.find(({ toolCallId }) => toolCallId === id);
      const approve = replies.approvals.get(key) ?? (interrupt && replies.approvals.get(interrupt.id));
      if (approve === undefined) throw noSuchRound();
      return { toolCallId: id, approve };
    });
  const outputs = round.calls
    .filter((call) => runsInBrowser(call, tools))
    .map(({ id, key }) => {
      // `useChat` knows a call by the upstream's id, and AG-UI by its key.
      const result = replies.outputs.get(replies.runId ? id : key);
      if (!result) throw noSuchRound();
      return { toolCallId: id, ...result };
    });
  return { round: round.id, approvals, outputs, share: true };
}
