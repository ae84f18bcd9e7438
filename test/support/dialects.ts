import { ALL_TURNS } from "./frames.ts";
import { HOSTED_TURNS } from "./hosted-frames.ts";
import { SERVER_TURNS } from "./server-frames.ts";

/** Each dialect with its writer of one model turn. */
export const DIALECTS = Object.entries({ ...ALL_TURNS, ...SERVER_TURNS, ...HOSTED_TURNS });
