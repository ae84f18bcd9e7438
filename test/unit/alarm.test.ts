import { afterEach, beforeEach, expect, it, vi } from "vitest";
import { Alarm } from "../../src/relay/objects/alarm.ts";

const NOW = 1_800_000_000_000;
const DAY = 24 * 3600_000;

beforeEach(() => vi.useFakeTimers({ now: NOW }));
afterEach(() => vi.useRealTimers());

it.each([
  ["now", NOW, NOW + 1],
  ["the past", NOW - DAY, NOW + 1],
  ["a fraction of a millisecond", NOW + 10.2, NOW + 11],
  ["a year", NOW + 365 * DAY, NOW + 365 * DAY],
  ["for ever", 1e18, NOW + 366 * DAY],
])("stores an alarm for %s once, at a time that the runtime takes", (_name, asked, stored) => {
  const setAlarm = vi.fn();
  const alarm = new Alarm({ setAlarm }, () => {});
  alarm.ringBy(asked, { durable: true });
  vi.advanceTimersByTime(5);
  alarm.ringBy(asked, { durable: true });
  expect(setAlarm.mock.calls).toEqual([[stored]]);
});
