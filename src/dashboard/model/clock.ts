import { computed, signal } from "@preact/signals";

/** The time, for what must move while no event arrives. */
export const now = signal(Date.now());

/** The time in whole seconds, for what changes no more often than that. */
export const second = computed(() => Math.floor(now.value / 1000));

setInterval(() => {
  now.value = Date.now();
}, 250);
