import { useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { useMemo } from "preact/hooks";
import type { Address } from "../../model/address.ts";
import { operator } from "../../model/operator.ts";
import { Recording } from "../../model/recording.ts";
import { Watch } from "../../model/watch.ts";
import { Segments } from "../../widgets/basics.tsx";
import { Masthead, Trouble } from "../masthead.tsx";
import { Activity } from "./activity.tsx";
import { ConversationPanel } from "./conversation.tsx";
import { Events } from "./events.tsx";
import { MessageBox } from "./message-box.tsx";
import { StatusPanel } from "./status.tsx";
import { Timeline } from "./timeline.tsx";

/** A narrow screen shows one of these at a time. */
const VIEWS = { conversation: "Conversation", timeline: "Timeline", events: "Events" };

export function StreamPage({ target, home }: { target: Address; home: Address | undefined }): VNode {
  const watch = useMemo(() => new Watch(target, new Recording()), [target]);
  const view = useSignal<keyof typeof VIEWS>("conversation");
  const signedIn = operator.value;
  return (
    <div class="page" data-view={view.value}>
      <Masthead watch={watch} home={home} />
      <Trouble watch={watch} />
      <main class="columns">
        <div class="column for-conversation">
          <ConversationPanel watch={watch} />
          {signedIn && <MessageBox watch={watch} operator={signedIn} />}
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
