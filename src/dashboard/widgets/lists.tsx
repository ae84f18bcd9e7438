import { type Signal, useSignal } from "@preact/signals";
import type { ComponentChildren, RefObject, VNode } from "preact";
import { useLayoutEffect, useMemo, useRef } from "preact/hooks";
import { count } from "./format.ts";

interface LatestProps<T> {
  items: readonly T[];
  /** How many are shown at first, and added by each click. */
  page: number;
  noun: string;
  newestFirst?: boolean;
  /** Adds to the start of `items`, if there are more than those. */
  loadEarlier?: (() => Promise<void>) | undefined;
  /** Called again only for an item whose identity has changed. */
  children(item: T): ComponentChildren;
}

/** The end of a list that can grow without bound, with a button for what came before. */
export function Latest<T extends { id: string }>(props: LatestProps<T>): VNode {
  const { items, page, noun, newestFirst, loadEarlier, children } = props;
  const limit = useSignal(page);
  const earlier = Math.max(0, items.length - limit.value);
  // The place is part of the key, since a recording that is played twice repeats its ids.
  const rows = items
    .slice(earlier)
    .map((item, at) => <Row key={`${earlier + at} ${item.id}`} item={item} render={children} />);
  async function showEarlier(): Promise<void> {
    if (earlier < page) await loadEarlier?.();
    limit.value += page;
  }
  const more = (earlier > 0 || loadEarlier) && (
    <button type="button" class="quiet more" onClick={showEarlier}>
      Show earlier {noun}
      {!loadEarlier && ` (${count(earlier)})`}
    </button>
  );
  return <>{newestFirst ? [rows.reverse(), more] : [more, rows]}</>;
}

function Row<T>({ item, render }: { item: T; render(item: T): ComponentChildren }): VNode {
  return useMemo(() => <>{render(item)}</>, [item]);
}

export interface Follower {
  scroller: RefObject<HTMLDivElement | null>;
  following: Signal<boolean>;
  /** The scroller's top and height in pixels. */
  view: Signal<{ top: number; height: number }>;
  /** A button that leads back to the end, while the reader is away from it. */
  jump: ComponentChildren;
}

const END_SLACK_PX = 8;

/** Keeps a scroller at its end while its one child grows, until the reader scrolls up. */
export function useFollower(): Follower {
  const scroller = useRef<HTMLDivElement>(null);
  const following = useSignal(true);
  const view = useSignal({ top: 0, height: 0 });

  useLayoutEffect(() => {
    const element = scroller.current;
    if (!element?.firstElementChild) return;
    const measure = (): void => {
      const { scrollTop: top, clientHeight: height, scrollHeight } = element;
      // Content that grows moves the end away too, so only a move upward means that the reader has left.
      if (scrollHeight - top - height < END_SLACK_PX) following.value = true;
      else if (top < view.value.top) following.value = false;
      view.value = { top, height };
    };
    const follow = (): void => {
      if (following.value) element.scrollTop = element.scrollHeight;
      measure();
    };
    const observer = new ResizeObserver(follow);
    observer.observe(element);
    observer.observe(element.firstElementChild);
    element.addEventListener("scroll", measure);
    return () => observer.disconnect();
  }, []);

  const jump = !following.value && (
    <button type="button" class="jump" onClick={() => scroller.current?.scrollTo(0, scroller.current.scrollHeight)}>
      ↓ Latest
    </button>
  );
  return { scroller, following, view, jump };
}
