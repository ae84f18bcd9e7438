import { socketFormat, sseFormat } from "./events.ts";
import type { Format } from "./format.ts";
import { uiMessageFormat } from "./ui-message.ts";
import type { FormatName } from "./view.ts";

export const FORMATS: Record<FormatName, Format> = {
  sse: sseFormat(false),
  "sse-named": sseFormat(true),
  ws: socketFormat,
  "ui-message": uiMessageFormat,
};
