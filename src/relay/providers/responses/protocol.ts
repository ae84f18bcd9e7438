import { attempt, RelayError } from "../../../base/errors.ts";
import { type Json, list, str } from "../../../base/json.ts";
import type { Turn } from "../../normalize/response-state.ts";
import { extend, pathOf } from "../../upstream/urls.ts";
import { answersOf, sinceLastTurn } from "../bodies.ts";
import type { Protocol } from "../protocol.ts";
import { approvalItem, closingItem, outputItem } from "./answers.ts";

const ITEM_BY_CALL_TYPE: Record<string, string> = { custom: "custom_tool_call", mcp: "mcp_approval_request" };
const FINAL = new Set<unknown>(["completed", "incomplete", "failed", "cancelled"]);

export const responses: Protocol = {
  answersIn(body) {
    const items = sinceLastTurn(body);
    return answersOf(
      items
        .filter(({ type }) => str(type)?.endsWith("_output"))
        .map((item) => [item.call_id ?? item.id, item.output ?? item.tools]),
      items
        .filter(({ type }) => type === "mcp_approval_response")
        .map((item) => [item.approval_request_id, item.approve]),
    );
  },

  submit({ url, turn }, { outputs, approvals }, request) {
    const callOf = (callId: string): Json =>
      askedIn(turn).find((call) => (call.call_id ?? call.id) === callId) ?? { call_id: callId };
    const input = [
      ...outputs.map(({ toolCallId, output }) => outputItem(callOf(toolCallId), output)),
      ...approvals.map(({ toolCallId, approve }) => approvalItem(toolCallId, approve)),
    ];
    // A response inherits neither model, instructions nor tools, so the last request is sent again around the answers.
    const link = request.conversation ? {} : { previous_response_id: turn?.responseId };
    return { method: "POST", url, body: { ...request, ...link, input, stream: true } };
  },

  sharesOutputs: true,

  cancel: ({ url, turn }) =>
    isInBackground(turn) ? { method: "POST", url: extend(url, pathOf(turn.responseId, "cancel")) } : undefined,

  closeCalls({ url, turn }) {
    const items = list(askedIn(turn).map(closingItem));
    if (!turn?.threadId || turn.answered || items.length === 0) return undefined;
    const api = new URL(url);
    api.pathname = api.pathname.replace(/\/responses\/?$/, "");
    return { method: "POST", url: extend(api, pathOf("conversations", turn.threadId, "items")), body: { items } };
  },

  recovery: {
    isPossible: ({ turn }) => isInBackground(turn),

    async tryOnce({ upstream, url: started, turn }, { polls, signal }) {
      const url = extend(started, pathOf(turn?.responseId ?? ""));
      if (!polls && turn?.sequence !== undefined) {
        const rest = extend(url, `?stream=true&starting_after=${turn.sequence}`);
        const resumed = await attempt(() => upstream.stream({ method: "GET", url: rest }, signal));
        if ("value" in resumed) return { stream: resumed.value };
        // A response that is some minutes old can only be read whole.
        if (resumed.problem.upstreamStatus !== 400) throw RelayError.from(resumed.problem);
      }
      const response = await upstream.json({ method: "GET", url }, signal);
      if (response.id !== turn?.responseId) throw upstream.mistook("the response");
      const type = `response.${response.status}`;
      const last = { event: type, data: JSON.stringify({ type, response }) };
      return { catchUp: (out) => FINAL.has(response.status) && out.read(last) };
    },
  },
};

const isInBackground = (turn: Turn | undefined): turn is Turn => Boolean(turn?.background && !turn.waiting);

/** A turn in storage format 1 has only its calls. */
const askedIn = (turn: Turn | undefined): Json[] =>
  turn?.asked ??
  (turn?.calls ?? []).filter(({ waits }) => waits).map(({ id, type }) => ({ id, type: ITEM_BY_CALL_TYPE[type] }));
