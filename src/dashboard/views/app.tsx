import { useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { useEffect, useMemo } from "preact/hooks";
import { type Address, address, fragmentOf } from "../model/address.ts";
import { operator } from "../model/operator.ts";
import { Watch } from "../model/watch.ts";
import { Segments } from "../widgets/basics.tsx";
import { Activity } from "./activity.tsx";
import { Conversation } from "./conversation.tsx";
import { Events } from "./events.tsx";
import { Masthead, Trouble } from "./masthead.tsx";
import { StatusPanel } from "./status.tsx";
import { Timeline } from "./timeline.tsx";
import { Welcome } from "./welcome.tsx";

/** A narrow screen shows one of these at a time. */
const VIEWS = { conversation: "Conversation", timeline: "Timeline", events: "Events" };

export function App(): VNode {
  const target = address.value;
  useEffect(() => {
    document.title = `${target ? `${target.stream} · ` : ""}Agent Stream Relay`;
  }, [target]);
  return target ? <StreamPage key={fragmentOf(target)} target={target} /> : <Welcome />;
}

function StreamPage({ target }: { target: Address }): VNode {
  const watch = useMemo(() => new Watch(target), [target]);
  const view = useSignal<keyof typeof VIEWS>("conversation");
  const signedIn = operator.value;

  useEffect(() => {
    watch.connect(signedIn);
    return () => watch.close();
  }, [watch, signedIn, watch.transport.value]);

  return (
    <div class="page" data-view={view.value}>
      <Masthead watch={watch} />
      <Trouble watch={watch} />
      <main>
        <div class="column for-conversation">
          <Conversation watch={watch} />
        </div>
        <div class="column for-timeline">
          {signedIn && <StatusPanel watch={watch} operator={signedIn} />}
          <Timeline watch={watch} />
        </div>
        <div class="column for-events">
          <Activity watch={watch} />
          <Events watch={watch} />
        </div>
      </main>
      <Segments label="View" options={VIEWS} value={view.value} onChange={(chosen) => (view.value = chosen)} />
    </div>
  );
}
