import { afterAll, beforeAll, expect, it } from "vitest";
import { range } from "../support/events.ts";
import { chatTurn, words } from "../support/frames.ts";
import { startRelay } from "../support/relay.ts";

let relay;
beforeAll(async () => {
  relay = await startRelay({ OVERVIEW: false });
});
afterAll(() => relay.stop());

const TURNS = 2000;
const DELTAS = words(999);

it("keeps 2,000 turns of 1,000 deltas whole, across a crash", { timeout: 1_200_000 }, async () => {
  const stream = relay.stream();
  const template = chatTurn({ id: "chat_NUMBER", say: ["NUMBER ", ...DELTAS] }).join("");
  for (const number of range(1, TURNS)) {
    await stream.post("publish", { kind: "user.message", data: { id: `u${number}`, text: "More." } });
    expect((await stream.ingest(template.replaceAll("NUMBER", `${number}`))).status).toBe(200);
    if (number === TURNS / 2) await relay.restart();
  }
  const { log, transcript } = await stream.status();
  expect(log.events).toBeLessThanOrEqual(100_000);
  expect(transcript.runs).toBe(TURNS);
  expect(transcript.bytes / TURNS).toBeLessThan(DELTAS.join("").length + 2000);

  for (const query of ["", "limit=300"]) {
    const pages = [(await stream.get(`transcript?${query}`)).body];
    while (pages[0].before) pages.unshift((await stream.get(`transcript?${query}&before=${pages[0].before}`)).body);
    const turns = pages
      .flatMap(({ runs }) => runs)
      .map(({ input, parts }, at) => [input[0].id, parts[0].text === `${at + 1} ${DELTAS.join("")}`]);
    expect(turns).toEqual(range(1, TURNS).map((number) => [`u${number}`, true]));
    expect([pages.length > 1, pages[0].gap]).toEqual([true, false]);
  }
});
