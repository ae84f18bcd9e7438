export interface Source {
  title: string;
  url: string;
}

export interface FunctionCall {
  name: string;
  arguments: Record<string, unknown>;
}

export interface McpCall extends FunctionCall {
  server: string;
  /** What the MCP server answers once the call is approved. */
  output: string;
}

/**
 * One step of a run. `call` and `approve` make the run wait for its client; `fail` ends it. `react` gets the outputs
 * or approvals of the last wait, in the order of its calls, and gives the steps that follow from them.
 */
export type Turn =
  | { say: string | (string | Source)[] }
  | { call: FunctionCall[] }
  | { approve: McpCall[] }
  | { react: (answers: unknown[]) => Script }
  | { fail: { code: string; message: string } };

/**
 * What an agent does in a run. A `Source` among the text is cited at that place.
 *
 * @example
 * const script: Script = [
 *   { call: [{ name: "get_tide", arguments: { port: "Brest" } }] },
 *   { say: ["High water is at noon.", { title: "Tides", url: "https://example.com/tides" }] },
 * ];
 */
export type Script = readonly Turn[];

/** Gives each run a script of its own, from the user's last message and those before it on the thread, oldest first. */
export type ScriptWriter = (prompt: string, earlier: string[]) => Script;

/** The content of one delta. */
export interface Token {
  text: string;
  source?: Source;
}

export const fragments = (text: string): string[] => text.match(/\s*\S{1,8}|\s+/gu) ?? [];

export function tokensOf(say: string | (string | Source)[]): Token[] {
  let cited = 0;
  return [say]
    .flat()
    .flatMap((piece): Token[] =>
      typeof piece === "string"
        ? fragments(piece).map((text) => ({ text }))
        : [{ text: `【3:${cited++}†source】`, source: piece }],
    );
}

/** The text of each message that the script writes, citation markers included. */
export function textsOf(script: Script): string[] {
  const join = (tokens: Token[]): string => tokens.map((token) => token.text).join("");
  return script.flatMap((turn) => ("say" in turn ? [join(tokensOf(turn.say))] : []));
}

export function callsOf(script: Script): (FunctionCall | McpCall)[] {
  return script.flatMap((turn) => ("call" in turn ? turn.call : "approve" in turn ? turn.approve : []));
}

/** The arguments of each tool call that the script makes, as they go over the wire. */
export const argumentsOf = (script: Script): string[] => callsOf(script).map((call) => JSON.stringify(call.arguments));
