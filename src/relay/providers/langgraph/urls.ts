import { id } from "../../../base/json.ts";
import { extend, pathOf } from "../../upstream/urls.ts";

/** The path that starts a run on a thread. */
const THREAD_RUNS = /\/threads\/([^/]+)\/runs\/stream\/?$/;

export const threadIdIn = (url: URL | undefined): string | undefined => id(THREAD_RUNS.exec(url?.pathname ?? "")?.[1]);

/** An address under the thread on which `started` has started a run. */
export function threadUrl(started: URL, ...segments: string[]): URL {
  const thread = new URL(started);
  thread.pathname = started.pathname.replace(THREAD_RUNS, "/threads/$1");
  return extend(thread, pathOf(...segments));
}
