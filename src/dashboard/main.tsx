import { render } from "preact";

render(<h1>Agent Stream Relay</h1>, document.body);
