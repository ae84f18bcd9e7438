import type { VNode } from "preact";
import { useEffect, useMemo, useRef } from "preact/hooks";
import { type Address, address, fragmentOf, OVERVIEW } from "../model/address.ts";
import { operator } from "../model/operator.ts";
import { Overview, OverviewPage } from "./overview/page.tsx";
import { StreamPage } from "./stream/page.tsx";
import { Welcome } from "./welcome.tsx";

export function App(): VNode {
  const signedIn = operator.value;
  const target: Address | undefined = address.value ?? (signedIn && { stream: OVERVIEW });
  const isOverview = target?.stream === OVERVIEW;

  // The overview outlives a visit to a stream, so Back finds it as it was left and reads only what is new.
  const lastLink = useRef<Address>(undefined);
  if (isOverview) lastLink.current = target;
  const token = lastLink.current?.token;
  const overview = useMemo(() => new Overview(token), [token, signedIn]);

  useEffect(() => {
    document.title = `${target ? `${isOverview ? "Overview" : target.stream} · ` : ""}Agent Stream Relay`;
  }, [target?.stream]);

  if (!target) return <Welcome />;
  if (isOverview) return <OverviewPage overview={overview} />;
  const home = signedIn || token ? { stream: OVERVIEW, token } : undefined;
  return <StreamPage key={fragmentOf(target)} target={target} home={home} />;
}
