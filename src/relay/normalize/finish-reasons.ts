import { id, lookup } from "../../base/json.ts";
import type { Ending } from "./response-state.ts";

/** Each `reason` of an incomplete run, with the providers' words for it. */
const WORDS_BY_REASON = {
  max_tokens: ["length", "max_tokens", "max_output_tokens", "model_length", "model_context_window_exceeded"],
  content_filter: [
    ...["content_filter", "content_filtered", "refusal", "sensitive", "guardrail_intervened", "safety", "recitation"],
    ...["blocklist", "prohibited_content", "spii", "image_safety", "image_prohibited_content", "image_recitation"],
  ],
  pause_turn: ["pause_turn"],
  interrupted: ["interrupted"],
};

const REASON_BY_WORD = Object.fromEntries(
  Object.entries(WORDS_BY_REASON).flatMap(([reason, words]) => words.map((word) => [word, reason])),
);

/** Providers keep inventing finish reasons, so a failure is known by the words in it. */
const NAMES_A_FAILURE =
  /error|fail|malformed|abort|timed?_?out|insufficient|overload|unavailable|unexpected|too_many|missing|rate_limit/;

const STOPPED_WITH = "The model stopped with";

/** Whether all that is known of a failure is a finish reason. */
export const lacksReason = ({ error }: Ending): boolean => error?.message.startsWith(STOPPED_WITH) ?? true;

/** How a finish reason of any provider ends a run. `message` is the provider's explanation, if it gave one. */
export function readFinishReason(value: unknown, message?: string): Ending | undefined {
  const given = id(value);
  if (!given) return undefined;
  const word = given.toLowerCase().replaceAll("-", "_");
  const reason = lookup(REASON_BY_WORD, word);
  if (reason) return { status: "incomplete", reason };
  if (!NAMES_A_FAILURE.test(word)) return { status: "completed" };
  const [code, cause] = word === "error" ? ["upstream_error", "an error"] : [given, given];
  return { status: "failed", error: { code, message: message || `${STOPPED_WITH} ${cause}.` } };
}
