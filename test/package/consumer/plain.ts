export { default, Edge, Hub } from "agent-stream-relay";
