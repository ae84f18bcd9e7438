// An SDK's paths on their way to the upstream, and the upstream's addresses on their way back.

import { beneath } from "../upstream/urls.ts";
import { SDKS } from "./sdk-headers.ts";

const LAST_VERSION = /\/v\d\w*\/*$/;
const FIRST_VERSION = /^\/v\d\w*(?=\/)/;

/** An upstream's URL without the version that it may end in. */
function rootOf(base: string): URL {
  const root = new URL(base);
  root.pathname = root.pathname.replace(LAST_VERSION, "");
  return root;
}

/** Some SDKs begin their paths with a version, and one that the upstream's URL ends in wins. */
export const withoutSecondVersion = (base: string, path: string): string =>
  LAST_VERSION.test(new URL(base).pathname) ? path.replace(FIRST_VERSION, "") : path;

/** Where an upload goes, which is the one sort of call that may begin in front of the URL's version. */
export function uploadUrl(base: string, path: string): URL {
  if (!SDKS.some(({ rootPaths }) => rootPaths?.test(path))) return beneath(base, path);
  const version = LAST_VERSION.exec(new URL(base).pathname)?.[0].replace(/\/+$/, "");
  return beneath(rootOf(base), version ? path.replace(/\/v\d\w*(?=\/)/, version) : path);
}

/** The proxy's address for one of the upstream's own. An SDK that followed the latter would send the relay's key there. */
export function throughProxy(link: string, base: string, proxyUrl: string): string {
  const url = URL.parse(link);
  if (!url) return link;
  const prefix = rootOf(base).pathname.replace(/\/$/, "");
  const path = url.pathname.startsWith(`${prefix}/`) ? url.pathname.slice(prefix.length) : url.pathname;
  return `${proxyUrl}${path}${url.search}`;
}

export const mayMoveRun = (pathname: string): boolean => SDKS.some(({ movesRun }) => movesRun?.test(pathname));
