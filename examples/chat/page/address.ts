// The page's address names the open conversation, so a reload, a second tab and the Back button all find it.

import { useEffect, useState } from "react";

const newId = () => Math.random().toString(36).slice(2);

export const addressOf = (id: string) => `?chat=${encodeURIComponent(id)}`;

function idInAddress(): string {
  const id = new URLSearchParams(location.search).get("chat") || newId();
  history.replaceState(null, "", addressOf(id));
  return id;
}

/** The open conversation's id, and a function that opens another one, or a new one if it is given no id. */
export function useChatId(): [string, (id?: string) => void] {
  const [id, setId] = useState(idInAddress);
  useEffect(() => {
    const follow = () => setId(idInAddress());
    addEventListener("popstate", follow);
    return () => removeEventListener("popstate", follow);
  }, []);

  function open(next = newId()) {
    if (next !== id) history.pushState(null, "", addressOf(next));
    setId(next);
  }
  return [id, open];
}
