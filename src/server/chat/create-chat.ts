import type { ChatAccess } from "../../client/chat/types.ts";
import type { Relay } from "../relay.ts";
import type { RunView } from "../types.ts";
import { digestOf } from "./digest.ts";
import { historyOf } from "./history.ts";
import { answerError, Refusal } from "./refusal.ts";
import { readChatRequest } from "./requests.ts";
import { CLAIM, type Round, Rounds } from "./rounds.ts";
import type { ChatBackend, ChatOptions, Visitor } from "./types.ts";

const CHAT_ID = /^[\w-]{1,64}$/;
const CHAT_ROUTE = /^(?<api>.*)\/(?<chatId>[^/]+)\/(?<route>access|stream)$/;
/** What a page asks of a relay that has no address of its own. The relay checks its token. */
const RELAY_ROUTE = /\/v1\/streams\/[^/]+\/(ws|events|history|transcript|cancel)$/;

/** A user's id can be any text, and has a fixed length here, so no two users can name the same stream. */
const streamOf = async (userId: string, chatId: string): Promise<string> => `chat:${await digestOf(userId)}:${chatId}`;

/**
 * The backend of a chat page, for `connectChat`, the AI SDK's default transport and AG-UI's `HttpAgent`.
 *
 * @example
 * const chat = createChat(relay, {
 *   user: (request) => sessionOf(request)?.userId,
 *   run: ({ messages }) => ({ upstream: "openai", path: "/chat/completions", body: { model, messages } }),
 * });
 * export default { fetch: chat.fetch };
 */
export function createChat(relay: Relay, options: ChatOptions): ChatBackend {
  const { onError = console.error, waitUntil = relay.waitUntil, browserTools: tools } = options;
  if (typeof options.user !== "function")
    throw new TypeError("createChat needs `user`, which says who sent a request.");
  // A page cannot keep up without the first two.
  const kinds = [...(options.kinds ? ["user.message", "run.*", ...options.kinds] : ["*"]), `-${CLAIM}`];
  const viewIn = (format: RunView["format"]): RunView => ({ format, kinds, tools, until: "run" });
  const roundsOf = (stream: string): Rounds => new Rounds(relay, stream, { ...options, onError });

  /** Tools do not depend on the response, which ends when its tab is closed. */
  const attend = (stream: string, answered?: Round): void =>
    waitUntil(roundsOf(stream).attend(answered).catch(onError));

  async function identify(request: Request): Promise<string> {
    const userId = await options.user(request);
    if (userId && typeof userId === "string") return userId;
    throw new Refusal(401, "unauthorized", "Sign in to chat.");
  }

  async function admit(request: Request, userId: string, chatId: unknown): Promise<Visitor & { stream: string }> {
    if (typeof chatId !== "string" || !CHAT_ID.test(chatId)) {
      throw new Refusal(400, "bad_request", "A chat's id has 1 to 64 characters, from A-Z a-z 0-9 _ and -.");
    }
    const visitor = { userId, chatId, request };
    const stream = await (options.stream ? options.stream(visitor) : streamOf(userId, chatId));
    // In a token, a star would open every stream with that prefix.
    if (!stream || stream.endsWith("*")) throw new Refusal(403, "forbidden", "This conversation is not yours.");
    return { ...visitor, stream };
  }

  async function post(request: Request): Promise<Response> {
    const userId = await identify(request);
    const sent = await readChatRequest(request);
    const visitor = await admit(request, userId, sent.chatId);
    const { stream } = visitor;
    const view = viewIn(sent.format);
    if ("replies" in sent) {
      const [response, round] = await roundsOf(stream).reply(sent.replies, (answers) =>
        relay.toolOutputs(stream, answers, view),
      );
      attend(stream, round);
      return response;
    }
    const message = { ...sent.message, userId };
    const history = historyOf((await relay.transcript(stream)).runs, message);
    const run = await options.run({ ...visitor, ...history, message, body: sent.body });
    const response = await relay.run(stream, { ...run, message }, view);
    attend(stream);
    return response;
  }

  async function resume(stream: string, query: URLSearchParams): Promise<Response> {
    const view = viewIn(query.get("format") === "ag-ui" ? "ag-ui" : "ai-sdk");
    const response = await relay.resume(stream, { ...view, after: query.get("after") ?? undefined });
    // The request that started the run may be gone.
    if (response.body) attend(stream);
    return response;
  }

  async function grant(stream: string, api: string): Promise<Response> {
    const { token } = await relay.token(stream, { kinds, can: ["cancel"] });
    const access: ChatAccess = { url: options.relayUrl ?? relay.url ?? `${api}/`, stream, token };
    return Response.json(access, { headers: { "cache-control": "no-store" } });
  }

  async function serve(request: Request): Promise<Response> {
    const { origin, pathname, search, searchParams } = new URL(request.url);
    const relayed = relay.url ? undefined : RELAY_ROUTE.exec(pathname)?.[0];
    if (relayed) return relay.fetch(new Request(origin + relayed + search, request));
    if (request.method === "POST") return post(request);
    const { api = "", chatId, route } = (request.method === "GET" && CHAT_ROUTE.exec(pathname)?.groups) || {};
    if (!route)
      throw new Refusal(404, "not_found", "A chat's backend takes POST, GET {id}/stream and GET {id}/access.");
    const { stream } = await admit(request, await identify(request), chatId);
    return route === "access" ? grant(stream, api) : resume(stream, searchParams);
  }

  return {
    fetch(request) {
      const response = serve(request).catch((error) => answerError(error, onError));
      // A Worker would otherwise stop when its tab is closed, perhaps between starting a run and attending to it.
      waitUntil(response);
      return response;
    },
    runTools: (stream) => roundsOf(stream).attend(),
    streamOf,
  };
}
