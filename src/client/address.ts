import { ClientError, passing } from "./errors.ts";
import type { Selection, StreamAddress } from "./types.ts";

/** A list is joined with commas, and what is empty or false is left out. */
export type Query = Record<string, string | number | boolean | readonly string[] | undefined>;

export function queryOf({ kinds, after, run, thread, subagents }: Selection): Query {
  return { kinds, after, run, thread, subagents: subagents === false && "false" };
}

export function parseBase(url: string | URL): URL {
  const page = (globalThis as { location?: { href: string } }).location?.href;
  const base = URL.canParse(`${url}`, page) ? new URL(url, page) : undefined;
  if (!url || !base || !/^https?:$/.test(base.protocol)) {
    throw new ClientError("bad_options", "`url` must be the relay's http or https address.");
  }
  base.pathname = base.pathname.replace(/\/*$/, "/");
  return base;
}

/** The address of one of a stream's routes, or of the stream itself. */
export function urlOf({ url, stream }: StreamAddress, route = "", query: Query = {}): URL {
  // A URL takes "." and ".." as steps along its path, however they are escaped.
  if (/^\.{0,2}$/.test(stream ?? "")) throw new ClientError("bad_options", "`stream` is missing.");
  const address = new URL(`v1/streams/${encodeURIComponent(stream)}${route && `/${route}`}`, parseBase(url));
  for (const [name, value] of Object.entries(query))
    if (value && `${value}`) address.searchParams.set(name, `${value}`);
  return address;
}

export async function tokenOf({ token }: StreamAddress): Promise<string | undefined> {
  try {
    return (typeof token === "function" ? await token() : token)?.trim();
  } catch (cause) {
    throw passing("token_failed", "The `token` function failed", cause);
  }
}
