import { attempt, unwrap } from "../../../base/errors.ts";
import { isObject, type Json, list, str } from "../../../base/json.ts";
import { DONE } from "../../normalize/decoder.ts";
import type { Normalizer } from "../../normalize/normalizer.ts";
import type { ResponseState } from "../../normalize/response-state.ts";
import { isTransient } from "../../upstream/exchange.ts";
import { extend, pathOf } from "../../upstream/urls.ts";
import { answersOf, sinceLastTurn, withStreamField } from "../bodies.ts";
import type { OpenRun, Protocol, Recovered, RecoveryTry } from "../protocol.ts";
import { asContent } from "../resend.ts";
import { decoder } from "./decode.ts";
import { InteractionPosition } from "./position.ts";
import { interactionOf, isUnfinished, runsInBackground } from "./state.ts";

const CONTENT_TYPES = /^(text|image|audio|video|document)$/;

/** After this many streams in a row that brought nothing, the interaction is polled until it ends. */
const MOST_EMPTY_STREAMS = 3;

export const geminiInteractions: Protocol = {
  decoder,
  recognises: ({ url }) => /\/interactions\/?$/.test(url.pathname),
  streamed: withStreamField,
  keepsRequest: (body) => body.background === true,
  messagesIn: (body) => stepsIn(body.input).map(asMessage),

  answersIn: (body) =>
    answersOf(
      sinceLastTurn(stepsIn(body.input))
        .filter(({ type }) => type === "function_result")
        .map((step) => [step.call_id, step.result]),
    ),

  submit({ url, run, response }, { outputs }, { continuation_token: _spent, ...request }) {
    if (!response) return undefined;
    const results = (run.action?.toolCalls ?? []).map(({ id, name }) => {
      const { output, isError } = outputs.find(({ toolCallId }) => toolCallId === id) ?? {};
      const result = isObject(output) ? output : asContent(output, CONTENT_TYPES);
      return { type: "function_result", call_id: id, name, result, is_error: isError };
    });
    const { isUnstored, environmentId } = interactionOf(response);
    if (isUnstored && !response.reply) return undefined;
    // An interaction inherits neither tools, instructions nor settings, so the last request is sent again.
    const next = isUnstored
      ? { input: [...stepsIn(request.input), ...list(response.reply?.steps), ...results] }
      : { input: results, previous_interaction_id: response.responseId };
    return { method: "POST", url, body: { ...request, ...next, environment: environmentId ?? request.environment } };
  },

  cancel: ({ url, response }) =>
    runsInBackground(response) ? { method: "POST", url: urlOf(url, response, "cancel") } : undefined,

  recovery: { isPossible: ({ response }) => runsInBackground(response), tryOnce },
};

/** `input` is the user's text, the parts of one message, or a list of steps. */
function stepsIn(input: unknown): Json[] {
  const entries = typeof input === "string" ? [{ type: "text", text: input }] : list([input].flat());
  const isOneMessage = entries.length > 0 && entries.every(({ type }) => CONTENT_TYPES.test(str(type) ?? ""));
  return isOneMessage ? [{ type: "user_input", content: entries }] : entries;
}

function asMessage(step: Json): Json {
  if (step.type === "model_output") return { ...step, role: "model" };
  if (step.type !== "user_input") return step;
  const content = list(step.content).map((part) => ({ ...part, url: part.uri, mimeType: part.mime_type }));
  return { role: "user", content: str(step.content) ?? content };
}

function urlOf(started: URL, { responseId }: ResponseState, ...segments: string[]): URL {
  const url = extend(started, pathOf(responseId, ...segments));
  // It would turn an answer that is wanted as JSON into a stream.
  url.searchParams.delete("alt");
  return url;
}

/**
 * Resumes the stream. A stream tells badly that its run has failed or was cancelled, so after one with an error or
 * with nothing new, the interaction itself is fetched first.
 */
async function tryOnce(
  { upstream, url: started, response }: OpenRun,
  { polls, signal }: RecoveryTry,
): Promise<Recovered> {
  if (!response) return { catchUp: () => {} };
  const url = urlOf(started, response);
  const { error, emptyStreams = 0 } = interactionOf(response);

  async function poll(): Promise<Json> {
    const interaction = await upstream.json({ method: "GET", url }, signal);
    if (!str(interaction.status)) throw upstream.unexpectedBody("the interaction");
    return interaction;
  }

  const onlyPolls = polls || emptyStreams >= MOST_EMPTY_STREAMS;
  const fetched = onlyPolls || error || emptyStreams > 0 ? await poll() : undefined;
  if (fetched && (onlyPolls || !isUnfinished(fetched.status))) return { catchUp: (out) => catchUp(fetched, out) };

  const { eventId } = new InteractionPosition(response.cursor);
  const query = new URLSearchParams({ stream: "true", ...(eventId && { last_event_id: eventId }) });
  const resumed = await attempt(() => upstream.stream({ method: "GET", url: extend(url, `?${query}`) }, signal));
  if ("value" in resumed || isTransient(resumed.problem)) return { stream: unwrap(resumed) };
  const interaction = await poll();
  return { catchUp: (out) => catchUp(interaction, out) };
}

function catchUp(interaction: Json, out: Normalizer): void {
  if (isUnfinished(interaction.status)) return;
  out.read({ event: "message", data: JSON.stringify({ event_type: "interaction.completed", interaction }) });
  out.read({ event: "done", data: DONE });
}
