// Puts a run's unshared outputs back into its events, as if they had been shared, so that every format shows them.

import { isStepEvent, type RelayEvent, type ToolCall } from "../../events/types.ts";
import type { UnsharedOutput } from "../log/entry.ts";

const callsIn = (event: RelayEvent): ToolCall[] =>
  event.kind === "step.delta" || isStepEvent(event) ? (event.data.toolCalls ?? []) : [];

export class UnsharedOutputs {
  /** Where the latest call with each id stands. */
  readonly #places = new Map<string, { stepId?: string; index: number; type: string }>();

  /**
   * The events to fold in place of `event`, which is among them only if it `isRead`. An output goes on its call in that
   * event, or else into a delta that follows.
   */
  reveal(event: RelayEvent, outputs: UnsharedOutput[] | undefined, isRead: boolean): RelayEvent[] {
    const calls = isRead ? callsIn(event) : [];
    for (const { id, index, type } of calls) if (id) this.#places.set(id, { stepId: event.stepId, index, type });
    const events = isRead ? [event] : [];
    for (const { toolCallId, output } of outputs ?? []) {
      const call = calls.findLast(({ id }) => id === toolCallId);
      const place = this.#places.get(toolCallId);
      if (call) call.output = output;
      else if (place) {
        const { stepId, index, type } = place;
        events.push({ ...event, stepId, kind: "step.delta", data: { toolCalls: [{ index, type, output }] } });
      }
    }
    return events;
  }
}
