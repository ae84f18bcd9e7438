import { signal } from "@preact/signals";

/** The time, for what must move while no event arrives. */
export const now = signal(Date.now());

setInterval(() => {
  now.value = Date.now();
}, 250);
