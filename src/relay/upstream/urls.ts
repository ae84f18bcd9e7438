import { RelayError } from "../../base/errors.ts";

/** Dots, slashes and backslashes count also when encoded, once or more: a server behind a proxy may decode them. */
const LEAVES = /^[a-z][a-z0-9+.-]*:\/|^\/\/|[\\#\p{Cc}]|%(25)*(2f|5c)|(^|\/)(\.|%(25)*2e){1,2}(\/|;|\s*$)/iu;

/** A caller's `path` under `base`. */
export function beneath(base: URL | string, path: string): URL {
  if (LEAVES.test(path.split("?")[0] ?? "")) {
    throw new RelayError("bad_request", 'path must stay under the upstream\'s URL: no host, "..", "#" or backslash.');
  }
  return extend(base, path);
}

/** Adds a path to `base`, whose query is kept and wins over the path's own. */
export function extend(base: URL | string, path: string): URL {
  const url = new URL(base);
  const [pathname = "", ...query] = path.split("?");
  const root = url.pathname.replace(/\/+$/, "");
  url.pathname = pathname ? `${root}/${pathname.replace(/^\//, "")}` : root;
  const fixed = new Set(url.searchParams.keys());
  for (const [name, value] of new URLSearchParams(query.join("?"))) {
    if (!fixed.has(name)) url.searchParams.append(name, value);
  }
  return url;
}

/** A path from segments that came from an upstream. */
export const pathOf = (...segments: string[]): string => segments.map(encodeURIComponent).join("/");
