import { obj } from "../../base/json.ts";
import { Composer, type Turn } from "../../normalize/composer.ts";
import { extend, pathOf } from "../urls.ts";
import type { Conversation, Protocol } from "./protocol.ts";

export const responses: Protocol = {
  submit(conversation, { outputs, approvals }) {
    const turn = turnOf(conversation);
    const isCustom = (callId: string): boolean => turn?.calls.find((call) => call.id === callId)?.type === "custom";
    const input = [
      ...outputs.map(({ toolCallId, output }) => {
        const type = isCustom(toolCallId) ? "custom_tool_call_output" : "function_call_output";
        return { type, call_id: toolCallId, output };
      }),
      ...approvals.map(({ toolCallId, approve }) => ({
        type: "mcp_approval_response",
        approval_request_id: toolCallId,
        approve,
      })),
    ];
    // A response inherits neither model, instructions nor tools, so the starting request is sent again around the answers.
    const request = obj(conversation.recorder.journal.load("request"));
    const link = request.conversation ? {} : { previous_response_id: turn?.responseId };
    return { method: "POST", url: conversation.url, body: { ...request, ...link, input, stream: true } };
  },

  submitted(conversation, { outputs }) {
    const turn = turnOf(conversation);
    if (!turn) return;
    turn.answered = true;
    const byCall = new Map(outputs.map(({ toolCallId, output }) => [toolCallId, output]));
    conversation.recorder.record((out) => new Composer(out, turn, true).answer(byCall));
  },

  cancel(conversation) {
    const turn = turnOf(conversation);
    if (!turn?.background || turn.waiting) return undefined;
    return { method: "POST", url: extend(conversation.url, pathOf(turn.responseId, "cancel")) };
  },

  streamsCancellation: false,

  canRecover(conversation) {
    const turn = turnOf(conversation);
    return Boolean(turn?.background && !turn.waiting && turn.sequence !== undefined);
  },

  async recover(conversation, signal) {
    const { responseId = "", sequence } = turnOf(conversation) ?? {};
    const url = extend(conversation.url, `${pathOf(responseId)}?stream=true&starting_after=${sequence}`);
    // A 204 is a response that brought nothing, and counts as a failed try.
    return (await conversation.upstream.stream({ method: "GET", url }, signal)) ?? new Blob([]).stream();
  },
};

const turnOf = ({ recorder, run }: Conversation): Turn | undefined =>
  recorder.normalizer.turns.find((turn) => turn.runId === run.id);
