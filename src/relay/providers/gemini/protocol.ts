import { isObject, type Json, list, obj } from "../../../base/json.ts";
import { answersOf, sinceLastTurn } from "../bodies.ts";
import type { Protocol } from "../protocol.ts";
import { resend } from "../resend.ts";
import { decoder } from "./decode.ts";
import { sdk } from "./sdk.ts";

const isStreamRoute = (url: URL): boolean => /(:|%3A)streamGenerateContent$/i.test(url.pathname);

export const gemini: Protocol = {
  decoder,
  sdk,
  recognises: ({ url }) => isStreamRoute(url),
  isStreamed: ({ url }) => url.searchParams.get("alt") === "sse",

  /** The body has no `stream` field, and Gemini refuses a field that it does not know. */
  streamed(call) {
    const url = new URL(call.url);
    if (isStreamRoute(url)) url.searchParams.set("alt", "sse");
    return { ...call, url };
  },

  /** An entry without a role is the user's. */
  messagesIn: (body) => list(body.contents).map((entry) => ({ ...entry, role: entry.role ?? "user" })),

  /** Most calls have no id upstream, so a response answers the first open call of its name. */
  answersIn(body, { toolCalls }) {
    const open = [...toolCalls];
    const take = ({ id, name }: Json): string | undefined => {
      const byId = open.findIndex((call) => call.id === id);
      const at = byId < 0 ? open.findIndex((call) => call.name === name) : byId;
      return at < 0 ? undefined : open.splice(at, 1)[0]?.id;
    };
    const parts = sinceLastTurn(list(body.contents)).flatMap((entry) => list(entry.parts));
    const responses = list(parts.map((part) => part.functionResponse ?? part.function_response));
    return answersOf(responses.map((answer) => [take(answer), answer.response]));
  },

  submit: resend("contents", (results, reply) => {
    const givenIds = list(reply.parts).map((part) => obj(part.functionCall).id);
    const parts = results.map(({ call: { id, name }, output }) => ({
      functionResponse: {
        name,
        id: givenIds.includes(id) ? id : undefined,
        response: isObject(output) ? output : { output },
      },
    }));
    return [{ role: "user", parts }];
  }),
};
