import { signal } from "@preact/signals";

/** What the page shows. It lives in the URL's fragment, which a browser sends to no server. */
export interface Address {
  stream: string;
  token?: string | undefined;
}

/** The stream on which the relay tells of every other stream's runs. */
export const OVERVIEW = "@overview";

/** The page is served at the relay's root, with or without a trailing slash. */
export const RELAY_URL = location.origin + location.pathname.replace(/\/*$/, "/");

function read(): Address | undefined {
  const params = new URLSearchParams(location.hash.slice(1));
  const stream = params.get("stream");
  return stream ? { stream, token: params.get("token") || undefined } : undefined;
}

export const address = signal(read());

addEventListener("hashchange", () => {
  address.value = read();
});

export const fragmentOf = ({ stream, token }: Address): string =>
  `#${new URLSearchParams({ stream, ...(token && { token }) })}`;
