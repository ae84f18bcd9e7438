import { plain } from "../../normalize/plain.ts";
import { answersOf } from "../bodies.ts";
import type { Protocol } from "../protocol.ts";

/** Not read yet: its frames pass as `unknown.*`. */
export const geminiInteractions: Protocol = {
  decoder: { ...plain, optIn: true, recognises: () => false },
  messagesIn: () => [],
  answersIn: () => answersOf([]),
  streamed: (call) => call,
};
