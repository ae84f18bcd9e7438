import type { Filter } from "../events/filter.ts";

export type FormatName = "sse" | "sse-named" | "ws" | "ui-message";

/** All that decides which bytes a batch becomes. Subscribers with equal views share one encoding. */
export interface View {
  format: FormatName;
  filter: Filter;
  raw: boolean;
  untilRun: boolean;
  /** For a format that carries state: the `seq` from which it was built. */
  since?: number;
}

export const keyOf = ({ format, filter, raw, untilRun, since }: View): string =>
  JSON.stringify([format, filter, raw, untilRun, since]);
