import { attempt, RelayError } from "../../../base/errors.ts";
import { type Json, list, str } from "../../../base/json.ts";
import type { RunProgress } from "../../normalize/progress.ts";
import type { ResponseState } from "../../normalize/response-state.ts";
import { extend, pathOf } from "../../upstream/urls.ts";
import { answersOf, asMessages, sinceLastTurn, withStreamField } from "../bodies.ts";
import type { Protocol } from "../protocol.ts";
import { approvalItem, closingItem, outputItem } from "./answers.ts";
import { decoder } from "./decode.ts";
import { asInput } from "./reply.ts";
import { sdk } from "./sdk.ts";
import { isInBackground, ownOf } from "./state.ts";

const ITEM_BY_CALL_TYPE: Record<string, string> = { custom: "custom_tool_call", mcp: "mcp_approval_request" };
const FINAL = new Set<unknown>(["completed", "incomplete", "failed", "cancelled"]);

export const responses: Protocol = {
  decoder,
  sdk,
  recognises: ({ url }) => /\/responses\/?$/.test(url.pathname),
  streamed: withStreamField,
  keepsRequest: (body) => body.background === true,
  messagesIn: (body) => asMessages(body.input),

  answersIn(body) {
    const items = sinceLastTurn(list(body.input));
    return answersOf(
      items
        .filter(({ type }) => str(type)?.endsWith("_output"))
        .map((item) => [item.call_id ?? item.id, item.output ?? item.tools]),
      items
        .filter(({ type }) => type === "mcp_approval_response")
        .map((item) => [item.approval_request_id, item.approve]),
    );
  },

  submit({ url, run, response }, { outputs, approvals }, request) {
    const callOf = (callId: string): Json =>
      askedIn(response).find((call) => (call.call_id ?? call.id) === callId) ?? { call_id: callId };
    const input = [
      ...outputs.map(({ toolCallId, output }) => outputItem(callOf(toolCallId), output)),
      ...approvals.map(({ toolCallId, approve }) => approvalItem(toolCallId, approve)),
    ];
    // A response inherits neither model, instructions nor tools, so the last request is sent again around the answers.
    if (request.conversation) return { method: "POST", url, body: { ...request, input } };
    const reply = response?.reply;
    if (request.store !== false && reply?.store !== false) {
      return { method: "POST", url, body: { ...request, previous_response_id: response?.responseId, input } };
    }
    const earlier = [
      ...asMessages(request.input),
      ...asInput(reply ? list(reply.output) : waitingItems(run, response)),
    ];
    return { method: "POST", url, body: { ...request, input: [...earlier, ...input] } };
  },

  sharesOutputs: true,

  cancel: ({ url, response }) =>
    isInBackground(response) ? { method: "POST", url: extend(url, pathOf(response.responseId, "cancel")) } : undefined,

  closeCalls({ url, response }) {
    const items = list(askedIn(response).map(closingItem));
    if (!response?.threadId || response.answered || items.length === 0) return undefined;
    const api = new URL(url);
    api.pathname = api.pathname.replace(/\/responses\/?$/, "");
    return { method: "POST", url: extend(api, pathOf("conversations", response.threadId, "items")), body: { items } };
  },

  recovery: {
    isPossible: ({ response }) => isInBackground(response),

    async tryOnce({ upstream, url: started, response }, { polls, signal }) {
      const url = extend(started, pathOf(response?.responseId ?? ""));
      if (!polls && response?.cursor !== undefined) {
        const rest = extend(url, `?stream=true&starting_after=${response.cursor}`);
        const resumed = await attempt(() => upstream.stream({ method: "GET", url: rest }, signal));
        if ("value" in resumed) return { stream: resumed.value };
        // A response that is some minutes old can only be read whole.
        if (resumed.problem.upstreamStatus !== 400) throw RelayError.from(resumed.problem);
      }
      const snapshot = await upstream.json({ method: "GET", url }, signal);
      if (snapshot.id !== response?.responseId) throw upstream.unexpectedBody("the response");
      const type = `response.${snapshot.status}`;
      const last = { event: type, data: JSON.stringify({ type, response: snapshot }) };
      return { catchUp: (out) => FINAL.has(snapshot.status) && out.read(last) };
    },
  },
};

/** A response in storage format 1 has only its calls. */
const askedIn = (response: ResponseState | undefined): Json[] =>
  (response && ownOf(response).asked) ??
  (response?.calls ?? []).filter(({ waits }) => waits).map(({ id, type }) => ({ id, type: ITEM_BY_CALL_TYPE[type] }));

/** Of a response whose output was not kept, the calls are what the answers cannot do without. */
function waitingItems({ action }: RunProgress, response: ResponseState | undefined): Json[] {
  return askedIn(response).map(({ type = "function_call", id, call_id: callId = id }) => {
    const { name, arguments: input } = action?.toolCalls.find((call) => call.id === callId) ?? {};
    return { type, call_id: callId, name, [type === "custom_tool_call" ? "input" : "arguments"]: input };
  });
}
