// What the demo's agent says and does. The tools and their figures are made up.
import type { Script } from "./stand-in/index.ts";

/** What the agent does, by the question that it is asked. */
export const CONVERSATIONS: Readonly<Record<string, Script>> = {
  "When should I take the kayak out on Saturday?": [
    { say: "Let me check the forecast and the tide before you plan Saturday's paddle." },
    {
      call: [
        { name: "get_forecast", arguments: { place: "Lisbon", day: "Saturday", units: "metric" } },
        { name: "get_tides", arguments: { port: "Cascais", day: "Saturday" } },
      ],
    },
    {
      say: [
        "**Go in the morning.** The water is calm until about noon, and then the wind picks up.\n\n",
        "| Time | Air | Wind | Tide |\n|---|---|---|---|\n",
        "| 08:00 | 17 °C | 4 kn | rising |\n| 11:00 | 21 °C | 7 kn | high |\n| 15:00 | 24 °C | 18 kn | falling |\n\n",
        "At 18 knots it is force 5, a fresh breeze with many whitecaps",
        { title: "Beaufort scale", url: "https://en.wikipedia.org/wiki/Beaufort_scale" },
        ". Launch by **08:30**, and the rising tide carries you upriver. 🛶",
      ],
    },
  ],
  "How does an EventSource resume after a lost connection?": [
    { call: [{ name: "search_docs", arguments: { query: "resume an EventSource after a lost connection", top: 3 } }] },
    {
      say: [
        "A browser resumes an event stream **by itself**. It remembers the last `id:` line and sends it back as ",
        "`Last-Event-ID` when it reconnects",
        {
          title: "HTML Standard: Server-sent events",
          url: "https://html.spec.whatwg.org/multipage/server-sent-events.html",
        },
        ". So this is the whole client:\n\n",
        '```js\nconst source = new EventSource("/v1/streams/demo/events?kinds=message.delta");\n',
        "source.onmessage = ({ data }) => output.append(JSON.parse(data).data.text);\n```\n\n",
        "Try it: open this page in a second tab while I am writing. Both tabs show the same words, ",
        "and I am asked only once.",
      ],
    },
  ],
  "Why is checkout slow?": [
    { say: "Checkout has been slow since 14:05. I will look at the latency first." },
    { call: [{ name: "query_metrics", arguments: { service: "checkout", metric: "latency_p99", minutes: 60 } }] },
    { say: "The p99 rose from 180 ms to 2.4 s, all of it in one query. Reading its plan needs your approval." },
    {
      approve: [
        {
          server: "database",
          name: "explain_query",
          arguments: { sql: "SELECT * FROM orders WHERE cart_id = $1" },
          output: "Seq Scan on orders (rows=4100000)",
        },
      ],
    },
    {
      say: [
        "### An index is missing\n\n1. Every checkout looks an order up by `cart_id`.\n",
        "2. That column has no index, so each lookup scans 4.1 million rows.\n",
        "3. Building the index concurrently lets writes go on",
        { title: "PostgreSQL: CREATE INDEX", url: "https://www.postgresql.org/docs/current/sql-createindex.html" },
        ".\n\n```sql\nCREATE INDEX CONCURRENTLY orders_cart_id ON orders (cart_id);\n```",
      ],
    },
  ],
  "Find two seats from Tokyo to Kyoto, after eight.": [
    { say: "I will find you a morning train from Tokyo to Kyoto." },
    { call: [{ name: "find_trains", arguments: { from: "東京", to: "京都", after: "08:00", seats: 2 } }] },
    {
      say: [
        "Two trains on the Tōkaidō Shinkansen",
        { title: "Tōkaidō Shinkansen", url: "https://en.wikipedia.org/wiki/Tokaido_Shinkansen" },
        " have seats side by side:\n\n",
        "- **Nozomi** (のぞみ) leaves at 08:30 and arrives at 10:44.\n",
        "- **Hikari** (ひかり) leaves at 08:33 and arrives at 11:12.\n\n",
        "> Sit on the right. On a clear day Mount Fuji appears after about 45 minutes. 🗻",
      ],
    },
  ],
};

/** What the demo's backend answers to each function. */
export const OUTPUT_BY_TOOL: Readonly<Record<string, unknown>> = {
  get_forecast: { hours: [8, 11, 15], celsius: [17, 21, 24], windKnots: [4, 7, 18] },
  get_tides: { low: "04:52", high: "11:04" },
  search_docs: { hits: [{ title: "Server-sent events", section: "The Last-Event-ID header" }] },
  query_metrics: { beforeMs: 180, nowMs: 2400, slowest: "SELECT * FROM orders WHERE cart_id = $1" },
  find_trains: [
    { name: "Nozomi", leaves: "08:30", arrives: "10:44" },
    { name: "Hikari", leaves: "08:33", arrives: "11:12" },
  ],
};
