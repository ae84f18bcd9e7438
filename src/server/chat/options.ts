import type { ChatOptions } from "./types.ts";

/** The options with their defaults. */
export type ChatSettings = ChatOptions &
  Required<Pick<ChatOptions, "history" | "kinds" | "ifBusy" | "tokenSeconds" | "onError">>;

/** A page cannot keep up without these. */
const NEEDED_KINDS = ["user.*", "run.*"];

/** Older logs hold these claims of tools, which would show as parts of a message. */
const NOT_CLAIMS = "-app.relay.tools";

function demand(holds: boolean, what: string): void {
  if (!holds) throw new TypeError(`createChat needs ${what}.`);
}

/** Throws at a bad option, which would otherwise show only when a user meets it. */
export function settingsFrom(options: ChatOptions): ChatSettings {
  const { history = Infinity, ifBusy = "queue", tokenSeconds = 3600, onError = console.error } = options;
  demand(typeof options.user === "function", "`user`, which says who sent a request");
  demand(history >= 0 && Math.floor(history) === history, "`history` to be a whole number of runs");
  demand(ifBusy === "queue" || ifBusy === "interrupt", '`ifBusy` to be "queue" or "interrupt"');
  demand(Number.isInteger(tokenSeconds) && tokenSeconds > 0, "`tokenSeconds` to be a whole number above 0");
  for (const [name, tool] of Object.entries(options.tools ?? {})) {
    const run = typeof tool === "function" ? tool : tool?.run;
    demand(typeof run === "function", `the tool "${name}" to be a function, or {run, needsApproval}`);
  }
  return { ...options, history, ifBusy, tokenSeconds, onError, kinds: kindsOfPage(options.kinds) };
}

/** As in any filter, terms that only exclude start from everything. */
function kindsOfPage(kinds: readonly string[] = ["*"]): string[] {
  const terms = kinds.flatMap((term) => term.split(","));
  const onlyExcludes = terms.length > 0 && terms.every((term) => term.trim().startsWith("-"));
  return [...(onlyExcludes ? ["*"] : NEEDED_KINDS), ...terms, NOT_CLAIMS];
}
