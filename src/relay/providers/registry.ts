import type { Decoder } from "../normalize/decoder.ts";
import { AUTO, Normalizer, type NormalizerOptions, type Sink } from "../normalize/normalizer.ts";
import { agUi } from "./ag-ui/decode.ts";
import { aiSdk } from "./ai-sdk/decode.ts";
import { anthropic } from "./anthropic/decode.ts";
import { azureAgents } from "./azure-agents/decode.ts";
import { chatCompletions } from "./chat-completions/decode.ts";
import { gemini } from "./gemini/decode.ts";
import { responses } from "./responses/decode.ts";

export const DIALECTS = {
  "azure-agents": azureAgents,
  responses,
  "chat-completions": chatCompletions,
  anthropic,
  gemini,
  "ai-sdk": aiSdk,
  "ag-ui": agUi,
} as const satisfies Record<string, Decoder>;

export type DialectName = keyof typeof DIALECTS;

export const DIALECT_NAMES = Object.keys(DIALECTS) as DialectName[];

export type DialectChoice = DialectName | typeof AUTO;

/** What a caller can ask for: a dialect, or that any of them be detected. */
export const DIALECT_CHOICES: DialectChoice[] = [...DIALECT_NAMES, AUTO];

export const createNormalizer = (sink: Sink, options?: NormalizerOptions): Normalizer =>
  new Normalizer(DIALECTS, sink, options);
