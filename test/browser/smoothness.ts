// Measures the dashboard's frames with 50,000 events on the page: `npx node test/browser/smoothness.ts`.
import { setTimeout as sleep } from "node:timers/promises";
import { bundleRelay, startWorkerd } from "../../harness/workerd.ts";
import { azure, words } from "../support/frames.ts";
import { pipe } from "../support/upstream.ts";
import { launch } from "./chromium.ts";

const KEY = "k".repeat(40);
const LIVE = { events: 1000, gapMs: 10 };

const live = azure("live");
const runs = (count, deltas) => Array.from({ length: count }, (_, at) => azure(`run_${at}`).text(words(deltas))).flat();

/** Each ends inside a message, which the live events go on with. */
const BACKLOGS = {
  "250 runs": [...runs(250, 192), ...live.opening],
  "one message": [...live.opening, ...words(50_000).map(live.delta)],
};

/** Notes the time between frames, and the main thread's CPU time, while `work` runs. */
async function measure(page, work) {
  const devtools = await page.context().newCDPSession(page);
  await devtools.send("Performance.enable", { timeDomain: "threadTicks" });
  const times = await page.evaluateHandle(() => {
    const noted = [];
    const note = () => noted.push(performance.now()) && requestAnimationFrame(note);
    note();
    return noted;
  });
  await work();
  const noted = await times.jsonValue();
  const { metrics } = await devtools.send("Performance.getMetrics");
  const metric = (name) => metrics.find((entry) => entry.name === name).value;
  const gaps = noted
    .slice(1)
    .map((time, at) => time - noted[at])
    .sort((a, b) => a - b);
  const gapAt = (share) => Math.round(gaps[Math.floor((gaps.length - 1) * share)]);
  return {
    seconds: Math.round((noted.at(-1) - noted[0]) / 100) / 10,
    "median ms": gapAt(0.5),
    "p95 ms": gapAt(0.95),
    "longest ms": gapAt(1),
    "CPU ms a frame": Math.round((metric("TaskDuration") * 10_000) / gaps.length) / 10,
  };
}

const vars = { RELAY_API_KEY: KEY, RELAY_TOKEN_SECRET: "s".repeat(40), PUBLIC_STREAMS: "s-*" };
const relay = await startWorkerd(await bundleRelay(), { vars });
const browser = await launch();
const results = {};
try {
  for (const [name, backlog] of Object.entries(BACKLOGS)) {
    const stream = `s-${crypto.randomUUID()}`;
    const url = `${relay.url}/v1/streams/${stream}`;
    const headers = { authorization: `Bearer ${KEY}` };
    const source = pipe();
    const ingesting = fetch(`${url}/ingest`, { method: "POST", headers, body: source.body, duplex: "half" });
    source.write(backlog);
    while ((await (await fetch(url, { headers })).json()).log.head < backlog.length) await sleep(200);

    const page = await browser.newPage({ viewport: { width: 1440, height: 900 } });
    const received = (count) =>
      page.waitForFunction(
        (text) => document.querySelector(".events > header")?.textContent.includes(text),
        `${count.toLocaleString("en")} received`,
      );
    await page.goto(relay.url);
    results[`${name}: replay`] = await measure(page, async () => {
      await page.goto(`${relay.url}/#stream=${stream}`);
      await received(backlog.length);
    });
    results[`${name}: live`] = await measure(page, async () => {
      for (const word of words(LIVE.events)) await sleep(LIVE.gapMs, source.write(live.delta(word)));
      await received(backlog.length + LIVE.events);
    });
    results[`${name}: scrolling`] = await measure(page, () =>
      page.getByRole("listbox").evaluate(async (list) => {
        for (let frame = 0; frame < 300; frame++)
          await new Promise(requestAnimationFrame).then(() => list.scrollBy(0, -4000));
      }),
    );
    source.end();
    await Promise.all([ingesting, page.close()]);
  }
  console.table(results);
} finally {
  await Promise.all([browser.close(), relay.stop()]);
}
