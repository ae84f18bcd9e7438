import { afterAll, beforeAll, expect, it } from "vitest";
import { range } from "../support/events.ts";
import { chatTurn } from "../support/frames.ts";
import { startRelay, WITH_KEY } from "../support/relay.ts";
import { callOf, converse, outputsOf, until } from "../support/rounds.ts";
import { startUpstream } from "../support/upstream.ts";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  relay = await startRelay({ UPSTREAMS: { mock: { url: upstream.url, dialect: "auto" } } });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const resultOf = (number) => `Result ${number}. `.padEnd(200, "x");

/** Has SQLite add up the bodies that are written to each table and document. */
async function countWrites(stream) {
  const tables = await stream.inHub("sql", "SELECT name FROM sqlite_master WHERE type = 'table' AND sql LIKE '%body%'");
  await stream.inHub("sql", "CREATE TABLE written (what TEXT, bytes INTEGER)");
  for (const { name } of tables) {
    const what = name === "documents" ? "rtrim(NEW.name, ':0123456789')" : `'${name}'`;
    const count = `BEGIN INSERT INTO written VALUES (${what}, length(NEW.body)); END`;
    for (const change of ["INSERT", "UPDATE"]) {
      await stream.inHub("sql", `CREATE TRIGGER ${name}_${change} AFTER ${change} ON ${name} ${count}`);
    }
  }
  return () => stream.inHub("sql", "SELECT what, sum(bytes) AS bytes FROM written GROUP BY what");
}

/** Plays a run as a backend does, and gives the bytes that the relay wrote for it. */
async function play(rounds, { crashEvery = Infinity } = {}) {
  const asking = range(1, rounds).map((number) =>
    chatTurn({ id: `chat_${number}`, calls: [callOf(`call_${number}`)] }),
  );
  const { stream, round, runs, requests } = await converse(relay, upstream, [...asking, chatTurn({ say: ["Done."] })]);
  await round();
  const written = await countWrites(stream);
  let waiting: any;
  for (const number of range(1, rounds)) {
    waiting = await round(waiting);
    if (number % crashEvery === 0) await stream.abortHub();
    await stream.post("claim", { round: waiting.id, toolCallIds: [`call_${number}`], claimant: "backend" });
    const outputs = outputsOf({ [`call_${number}`]: resultOf(number) });
    await stream.post("tool-outputs", { round: waiting.id, outputs });
  }
  expect(await runs()).toMatchObject([{ status: "completed" }]);
  const results = requests.at(-1).body.messages.filter(({ role }) => role === "tool");
  expect(results.map(({ content }) => content)).toEqual(range(1, rounds).map(resultOf));
  const parts = await written();
  return parts.reduce((sum, { bytes }) => sum + bytes, 0);
}

it("writes at most 13 times as much for 300 tool rounds as for 30, and sends each result after a crash", async () => {
  const [short, long] = [await play(30, { crashEvery: 10 }), await play(300, { crashEvery: 10 })];
  expect(long / short).toBeGreaterThan(9);
  expect(long / short).toBeLessThanOrEqual(13);
});

it("remembers the last 256 keys through a crash, and forgets older ones", async () => {
  const stream = relay.stream();
  const publish = async (number) =>
    (await stream.post("publish", { kind: "app.n", data: number }, { ...WITH_KEY, "idempotency-key": `${number}` }))
      .body;
  const answers: object[] = [];
  for (const number of range(0, 599)) answers.push(await publish(number));
  await stream.abortHub();
  for (const number of range(344, 599)) expect(await publish(number)).toEqual(answers[number]);
  expect(await publish(300)).not.toEqual(answers[300]);
});

it("keeps a queued message that nobody starts in the transcript, when the single events expire", async () => {
  const brief = await startRelay({
    RETAIN_SECONDS: 3,
    TRANSCRIPT_SECONDS: 600,
    UPSTREAMS: { mock: { url: upstream.url } },
  });
  try {
    const { stream, look } = await converse(brief, upstream, [chatTurn({ calls: [callOf("a")] })]);
    for (const text of ["Second", "Third"]) await stream.post("queue", { message: { text } });
    await until(async () => (await stream.status()).log.events === 0);
    const failed = { status: "failed", error: { code: "stream_expired" } };
    expect((await stream.get("transcript")).body.runs).toMatchObject([
      { status: "expired", reason: "stream_expired" },
      { ...failed, input: [{ text: "Second" }] },
      { ...failed, input: [{ text: "Third" }] },
    ]);
    expect((await look()).queue).toEqual([]);
  } finally {
    await brief.stop();
  }
});
