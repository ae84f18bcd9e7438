// The only list of providers. A stream without a dialect is offered to their decoders in this order.

import type { Dialect } from "../../events/status.ts";
import { AUTO } from "../normalize/detection.ts";
import { Normalizer, type NormalizerOptions, type Sink } from "../normalize/normalizer.ts";
import { a2a } from "./a2a/protocol.ts";
import { agUi } from "./ag-ui/protocol.ts";
import { aiSdk } from "./ai-sdk/protocol.ts";
import { anthropic } from "./anthropic/protocol.ts";
import { azureAgents } from "./azure-agents/protocol.ts";
import { chatCompletions } from "./chat-completions/protocol.ts";
import { claudeManagedAgents } from "./claude-managed-agents/protocol.ts";
import { gemini } from "./gemini/protocol.ts";
import { geminiInteractions } from "./gemini-interactions/protocol.ts";
import { langgraph } from "./langgraph/protocol.ts";
import type { Protocol } from "./protocol.ts";
import { responses } from "./responses/protocol.ts";

export const PROTOCOLS = {
  "azure-agents": azureAgents,
  responses,
  "chat-completions": chatCompletions,
  anthropic,
  gemini,
  "ai-sdk": aiSdk,
  "ag-ui": agUi,
  a2a,
  langgraph,
  "gemini-interactions": geminiInteractions,
  "claude-managed-agents": claudeManagedAgents,
} satisfies Record<Exclude<Dialect, "auto">, Protocol>;

export type DialectName = keyof typeof PROTOCOLS;

export const DIALECT_NAMES = Object.keys(PROTOCOLS) as DialectName[];

const DECODERS = Object.fromEntries(DIALECT_NAMES.map((name) => [name, PROTOCOLS[name].decoder]));

export type DialectChoice = DialectName | typeof AUTO;

/** What a caller can ask for: a dialect, or that any of them be detected. */
export const DIALECT_CHOICES: DialectChoice[] = [...DIALECT_NAMES, AUTO];

export const createNormalizer = (sink: Sink, options?: NormalizerOptions): Normalizer =>
  new Normalizer(DECODERS, sink, options);
