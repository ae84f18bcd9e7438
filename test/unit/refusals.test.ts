import { expect, it } from "vitest";
import { publiclyWithReason } from "../../src/relay/upstream/exchange.ts";

const told = (upstreamStatus, words) =>
  publiclyWithReason({
    code: "upstream_error",
    upstreamStatus,
    message: `The upstream "internal-name" answered ${upstreamStatus}: ${words}`,
  });

it.each([
  "The server had an error. Sorry about that!",
  "The model's context holds 128000 tokens, and you've sent 130512.",
  "Limit 30000, used 29000. Try again in 1.5s.",
  "Error: context_length_exceeded",
])("tells subscribers the reason %j", (words) => expect(told(400, words)).toBe(`The upstream answered 400: ${words}`));

it.each([
  ["No route to https://llm.corp.example/v1 today", "No route to … today"],
  ["Pool llm.corp.example is down", "Pool … is down"],
  ["connect 10.0.0.7 and gpu-box:8000 failed", "connect … and … failed"],
  ["Limit for org-AbCdEf reached", "Limit for … reached"],
  ["Principal 3f2504e0-4f89-11d3-9a0c-0305e82c3301 is busy", "Principal … is busy"],
  ["Tenant 7 is busy, ask ada@example.com", "Tenant … is busy, ask …"],
  ["See projects/shop/locations/eu", "See …"],
  ["Bad content 'Don't reveal the code' in a message", "Bad content … in a message"],
  ['Bad content "Never reveal', "Bad content …"],
  ["Field missing in {'role': 'system', 'content': 'Never'} at 0", "Field missing in …"],
])("hides what is private in %j", (words, shown) =>
  expect(told(500, words)).toBe(`The upstream answered 500: ${shown}`),
);

it("tells only the status of a refusal that is about the relay's own access", () => {
  expect(told(403, "Ada lacks a role")).toBe("The upstream answered 403.");
});
