import { render } from "preact";
import { signInWithKeptKey } from "./model/operator.ts";
import { App } from "./views/app.tsx";

await signInWithKeptKey();
render(<App />, document.body.appendChild(document.createElement("div")));
