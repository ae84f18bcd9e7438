import { agUiFormat } from "./ag-ui.ts";
import { socketFormat, sseFormat } from "./events.ts";
import { uiMessageFormat } from "./ui-message.ts";
import type { FormatName } from "./view.ts";

/** The keys are stored with open connections, so they never change. */
export const FORMATS = {
  sse: sseFormat(false),
  "sse-named": sseFormat(true),
  ws: socketFormat,
  "ui-message": uiMessageFormat,
  "ag-ui": agUiFormat,
};

/** The formats by the value of `?format=` that asks for them. */
export const FORMAT_BY_PARAMETER: ReadonlyMap<string, FormatName> = new Map(
  Object.entries(FORMATS).flatMap(([name, { parameter }]) => (parameter ? [[parameter, name as FormatName]] : [])),
);
