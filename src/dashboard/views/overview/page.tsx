import { signal } from "@preact/signals";
import type { VNode } from "preact";
import { fragmentOf, OVERVIEW } from "../../model/address.ts";
import { randomId } from "../../model/dialects.ts";
import { operator } from "../../model/operator.ts";
import { GROUPS, type Group, Streams } from "../../model/streams.ts";
import { Watch } from "../../model/watch.ts";
import { Alert, Empty, Panel, Segments, type Tone } from "../../widgets/basics.tsx";
import { count, words } from "../../widgets/format.ts";
import { Masthead, Trouble } from "../masthead.tsx";
import { Plot, type Range } from "./plot.tsx";
import { StreamTable } from "./table.tsx";

const PAGE_ROWS = 50;

const TONE_BY_GROUP: Record<Group, Tone> = { waiting: "warn", failed: "bad", running: "busy", finished: "good" };

/** The overview's subscription, and how its reader has set up the page. */
export class Overview {
  readonly watch: Watch<Streams>;
  readonly search = signal("");
  readonly group = signal<Group | "all">("all");
  readonly limit = signal(PAGE_ROWS);
  readonly range = signal<Range | undefined>(undefined);
  /** The stream that was opened last, whose link gets the focus again. */
  readonly opened = signal<string | undefined>(undefined);

  constructor(token: string | undefined) {
    this.watch = new Watch({ stream: OVERVIEW, token }, new Streams());
  }
}

export function OverviewPage({ overview }: { overview: Overview }): VNode {
  const { watch } = overview;
  return (
    <div class="page overview">
      <Masthead watch={watch} />
      <Trouble watch={watch} />
      <Board overview={overview} />
    </div>
  );
}

function Board({ overview }: { overview: Overview }): VNode {
  const { watch, group, limit, range } = overview;
  const streams = watch.recording;
  const search = overview.search.value.trim();
  const found = streams.find(search);
  const all = GROUPS.flatMap((name) => found[name]);
  const listed = group.value === "all" ? all : found[group.value];

  const tile = (label: string, tone: Tone, { length }: unknown[]): VNode => (
    <span class={length ? tone : "plain"}>
      {label} <strong>{count(length)}</strong>
    </span>
  );
  const tiles = Object.fromEntries([
    ["all", tile("All", "plain", all)],
    ...GROUPS.map((name) => [name, tile(words(name), TONE_BY_GROUP[name], found[name])]),
  ]);

  return (
    <main>
      {streams.notice && (
        <Alert tone="warn" title="The overview may be incomplete">
          {streams.notice}
        </Alert>
      )}
      <Segments label="State" options={tiles} value={group.value} onChange={(chosen) => (group.value = chosen)} />
      <Plot watch={watch} chosen={range} />
      <Panel name="Streams" aside={<Finder overview={overview} />}>
        {listed.length > 0 ? (
          <StreamTable
            key={`${group.value} ${search} ${limit.value}`}
            rows={listed.slice(0, limit.value)}
            latest={streams.byId}
            opened={overview.opened}
          />
        ) : (
          <Nothing watch={watch} search={search} />
        )}
        {listed.length > limit.value && (
          <button type="button" class="quiet more" onClick={() => (limit.value += PAGE_ROWS)}>
            Show more streams ({count(listed.length - limit.value)})
          </button>
        )}
      </Panel>
    </main>
  );
}

function open(stream: string): void {
  location.hash = fragmentOf({ stream });
}

function Finder({ overview }: { overview: Overview }): VNode {
  const { search, watch } = overview;
  function openFound(event: Event): void {
    event.preventDefault();
    const text = search.value.trim();
    const [only, another] = Object.values(watch.recording.find(text)).flat();
    if (text && (!another || watch.recording.byId.has(text))) open(only && !another ? only.id : text);
  }
  return (
    <form class="tools" onSubmit={openFound}>
      <input
        type="search"
        aria-label="Find a stream"
        placeholder="Find a stream"
        autocapitalize="off"
        spellcheck={false}
        value={search.value}
        onInput={(event) => (search.value = event.currentTarget.value)}
      />
      {operator.value && (
        <button type="button" class="primary" onClick={() => open(`try-${randomId()}`)}>
          New stream
        </button>
      )}
    </form>
  );
}

function Nothing({ watch, search }: { watch: Watch<Streams>; search: string }): VNode {
  if (search) {
    return (
      <Empty title="No stream matches">
        <a href={fragmentOf({ stream: search })}>Open “{search}” anyway</a>
      </Empty>
    );
  }
  if (watch.recording.byId.size > 0) return <Empty title="No stream is in this state" />;
  if (watch.failure.value) return <Empty title="Nothing to show">Streams appear once the overview can be read.</Empty>;
  if (watch.connection.value.status !== "open") return <Empty title="Connecting…" />;
  return <Empty title="No runs yet">A stream appears here as soon as a run starts on it.</Empty>;
}
