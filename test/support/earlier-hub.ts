// Today's Worker in front of a Hub that takes commands only as the earlier releases did.

import { Hub } from "../../src/index.ts";

Reflect.deleteProperty(Hub.prototype, "command");

export { default, Edge, Hub } from "./worker.ts";
