// What the user has chosen in the message box. It holds no secret, and outlasts the tab.

import { signal } from "@preact/signals";
import { type FormName, isDialect } from "./dialects.ts";
import { kept } from "./kept.ts";
import type { ListedUpstream } from "./operator.ts";

export interface Choice {
  upstream: string;
  dialect: FormName | undefined;
  /** The agent's id or the model's name. */
  target: string;
}

export const NO_UPSTREAM = "No upstream takes runs. Name one under UPSTREAMS in wrangler.toml.";

/** The upstream of `npm start` has one agent. */
const DEMO: Choice = { upstream: "demo", dialect: "azure-agents", target: "asst_demo" };

const stored = kept<Choice[]>("localStorage", "choices");

/** One for each upstream, the latest first. */
export const choices = signal(stored.read() ?? []);

export function choiceFor({ name, dialect: configured }: ListedUpstream): Choice {
  const known = choices.value.find(({ upstream }) => upstream === name);
  const isDemo = name === DEMO.upstream && configured === DEMO.dialect;
  const dialect = [configured, known?.dialect].find(isDialect);
  return { upstream: name, dialect, target: known?.target ?? (isDemo ? DEMO.target : "") };
}

export function remember(choice: Choice): void {
  choices.value = [choice, ...choices.value.filter(({ upstream }) => upstream !== choice.upstream)];
  stored.write(choices.value);
}
