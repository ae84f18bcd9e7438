import type { ChatAccess } from "../../client/chat/types.ts";
import type { Relay } from "../relay.ts";
import { Attendant } from "./attendant.ts";
import { listChats } from "./chat-list.ts";
import { ConversationHandler } from "./conversation.ts";
import { digestOf } from "./digest.ts";
import { settingsFrom } from "./options.ts";
import { answerError, Refusal } from "./refusal.ts";
import { readChatRequest } from "./requests.ts";
import type { Admitted } from "./turns.ts";
import type { ChatBackend, ChatOptions } from "./types.ts";

const CHAT_ID = /^[\w-]{1,64}$/;
const CHAT_ROUTE = /^(?<api>.*)\/(?<chatId>[^/]+)\/(?<route>access|stream|queue)$/;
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
  const settings = settingsFrom(options);
  const { kinds, tokenSeconds, onError, waitUntil = relay.waitUntil } = settings;

  async function identify(request: Request): Promise<string> {
    const userId = await options.user(request);
    if (userId && typeof userId === "string") return userId;
    throw new Refusal(401, "unauthorized", "Sign in to chat.");
  }

  async function admit(request: Request, userId: string, chatId: unknown): Promise<Admitted> {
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
    const sent = await readChatRequest(request, userId);
    const conversation = new ConversationHandler(relay, await admit(request, userId, sent.chatId), settings);
    return "replies" in sent ? conversation.reply(sent) : conversation.send(sent);
  }

  async function get(request: Request, { pathname, searchParams }: URL): Promise<Response> {
    if (pathname.endsWith("/chats")) return uncached({ chats: await listChats(relay, await identify(request)) });
    const { api = "", chatId, route } = CHAT_ROUTE.exec(pathname)?.groups ?? {};
    if (!route) throw noSuchRoute();
    const visitor = await admit(request, await identify(request), chatId);
    if (route === "access") return uncached(await grant(visitor.stream, api));
    const conversation = new ConversationHandler(relay, visitor, settings);
    if (route === "queue") return uncached({ queued: await conversation.queued() });
    const format = searchParams.get("format") === "ag-ui" ? "ag-ui" : "ai-sdk";
    return conversation.resume(format, searchParams.get("after") ?? undefined);
  }

  async function remove(request: Request, { pathname }: URL): Promise<Response> {
    const visitor = await admit(request, await identify(request), pathname.split("/").at(-1));
    await new ConversationHandler(relay, visitor, settings).delete();
    return new Response(null, { status: 204 });
  }

  async function grant(stream: string, api: string): Promise<ChatAccess> {
    const { token } = await relay.token(stream, { kinds, can: ["cancel"], ttl: tokenSeconds });
    return { url: options.relayUrl ?? relay.url ?? `${api}/`, stream, token, tokenSeconds };
  }

  async function serve(request: Request): Promise<Response> {
    const url = new URL(request.url);
    const relayed = relay.url ? undefined : RELAY_ROUTE.exec(url.pathname)?.[0];
    if (relayed) return relay.fetch(new Request(url.origin + relayed + url.search, request));
    if (request.method === "POST") return post(request);
    if (request.method === "GET") return get(request, url);
    if (request.method === "DELETE") return remove(request, url);
    throw noSuchRoute();
  }

  return {
    fetch(request) {
      const response = serve(request).catch((error) => answerError(error, onError));
      // A Worker would otherwise stop when its tab is closed, perhaps between starting a run and attending to it.
      waitUntil(response);
      return response;
    },
    runTools: (stream) => new Attendant(relay, stream, settings).attend(),
    list: (userId) => listChats(relay, userId),
    streamOf,
  };
}

const uncached = (body: object): Response => Response.json(body, { headers: { "cache-control": "no-store" } });

function noSuchRoute(): Refusal {
  const routes = "POST, GET chats, DELETE {id}, and GET {id}/stream, {id}/queue and {id}/access";
  return new Refusal(404, "not_found", `A chat's backend takes ${routes}.`);
}
