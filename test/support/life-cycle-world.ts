// A model of all that surrounds a run's life cycle: the log, the upstream, the clock and the runtime.

import { claim, claimedUntil, gather, NOTHING_GATHERED, needOf, openCalls } from "../../src/relay/runs/answers.ts";

const FAILURE = { code: "upstream_error", message: "Refused." };
const ANSWERED = { answers: { outputs: [], approvals: [] } };
const MESSAGE = { id: "u1", text: "Hello" };
/** Every round has the same ids, as with an upstream that repeats them. */
const ACTION = {
  type: "submit_tool_outputs",
  toolCalls: ["a", "b"].map((id, index) => ({ index, id, type: "function" })),
};
const FREE = ["idle", "waiting", "refused"];

/** The work that must be under way for a state to be left before its deadline. */
const TASKS_BY_STATE = {
  starting: ["send"],
  answering: ["send", "resend"],
  streaming: ["read"],
  ingesting: ["read"],
  checking: ["poll"],
  recovering: ["resume", "poll"],
};

function check(holds, rule) {
  if (!holds) throw new Error(rule);
}

/** Gives happenings to `next` as the driver does, and throws when a step breaks a rule. */
export class World {
  state: any = { is: "idle" };
  now = 1_000_000_000;
  /** What the log says of the run. */
  run: any = { is: "over" };
  /** The waiting round: its answers, how far they have got, and the tools that were run. It is replaced, never changed. */
  round: any;
  task: string | undefined;
  isTelling = false;
  rounds = 0;
  begun = 0;
  ended = 0;
  trail: string[] = [];
  next;
  random;

  constructor(next, random) {
    this.next = next;
    this.random = random;
  }

  copy(): World {
    return Object.assign(new World(this.next, this.random), this, { trail: [...this.trail] });
  }

  /** Returns the verdict on a command that was not taken. */
  happen(what) {
    this.trail.push(`${this.state.is}/${this.run.is}: ${what.type}`);
    const step = this.next(this.state, { ...what, now: this.now, run: this.#described() });
    const { state, events = [], effects = [], verdict } = step;
    if (verdict && verdict !== "again") {
      check(
        state === this.state && events.length + effects.length === 0,
        "a command that is not taken changes nothing",
      );
      check(verdict !== "hold" || state.deadline !== undefined, "a command is held only until a deadline");
      return verdict;
    }
    this.state = state;
    for (const { log } of events) this.#log(log);
    // The stream is erased, and its run with it.
    if (what.type === "delete" && this.run.is !== "over") this.#end({ isErased: true });
    for (const effect of effects) this.#perform(effect, what);

    check(state.is !== "idle" || this.run.is === "over", "no run is open while the stream is idle");
    check(state.is !== "waiting" || this.run.is === "waiting", "only a waiting run keeps the stream waiting");
    check(["idle", "waiting"].includes(state.is) || Number.isFinite(state.deadline), "a busy state has a deadline");
    check(TASKS_BY_STATE[state.is]?.includes(this.task) ?? true, "what a state waits for is under way");
    check(!["idle", "waiting"].includes(state.is) || !this.task, "no connection outlasts its state");
    check(state.is !== "waiting" || !this.round?.tries, "answers that the relay keeps are not left lying");
    return verdict;
  }

  /** One thing that can happen now, at random. */
  turn(): void {
    this.now += this.random(400);
    const roll = this.random(20);
    const isAtRest = this.state.is === "idle" || this.state.is === "waiting";
    if (roll === 0) this.restart();
    else if (roll < 3) this.passDeadline();
    else if (roll === 3) this.happen({ type: "cancel", canWait: this.#flip(), isTold: this.random(4) === 0 });
    else if (roll === 4 && this.random(4) === 0)
      this.happen({ type: this.#pick("delete", "expire"), canWait: this.#flip() });
    else if (roll < 7 || isAtRest) this.#command();
    else if (this.isTelling && this.state.is === "cancelling" && roll < 14) this.#told();
    else if (this.task) this.#progress();
    else this.passDeadline();
  }

  restart(): void {
    Object.assign(this, { state: JSON.parse(JSON.stringify(this.state)), task: undefined, isTelling: false });
    this.happen({ type: "restarted" });
  }

  passDeadline(): void {
    if (this.state.deadline === undefined) return;
    this.now = Math.max(this.now, this.state.deadline);
    this.happen({ type: "due" });
  }

  #flip = () => this.random(2) === 0;
  #pick = (...items) => items[this.random(items.length)];

  #described() {
    if (this.run.is !== "waiting" || !this.round) return this.run;
    const { tries, gathered } = this.round;
    return { ...this.run, tries, claimedUntil: claimedUntil(gathered) };
  }

  #log(log): void {
    if (log === "begin") this.#begin({ is: "unnamed" });
    else if (log === "end" || log === "fail") this.#end();
    else if (log === "kept") this.#note({ isLogged: true });
    else if (log === "try") this.#note({ tries: this.round.tries + 1 });
    else if (log === "refusal" && this.round.tries) {
      check(!this.round.isAccepted, "no answer that was accepted is lost");
      this.#note({ tries: 0, gathered: { ...this.round.gathered, outputs: [] } });
    }
  }

  #note(news): void {
    this.round = { ...this.round, ...news };
  }

  #command(): void {
    const interrupts = this.random(6) === 0;
    if (this.happen({ type: "check-free", canWait: this.#flip(), interrupts })) return;
    check(FREE.includes(this.state.is), "a command that is let through finds the stream free");
    if (this.state.is === "waiting" && this.round && this.random(3) > 0) {
      this.#attend();
      return;
    }
    const message = this.#flip() ? MESSAGE : undefined;
    const start = { type: "start", isCertain: this.#flip(), isRetry: this.#flip(), interrupts, message };
    const answers = [{ type: "answer" }, { type: "answer" }, { type: "bypassed", answered: ANSWERED }];
    const other = this.#pick(
      { type: "ingest" },
      { type: "ingest" },
      { type: "fail", message: MESSAGE, failure: FAILURE },
    );
    this.happen(this.#pick(start, other, ...(this.run.is === "waiting" ? answers : [start])));
  }

  /** A backend, a new one each time, asks the user about a call, or claims calls and runs their tools. */
  #attend(): void {
    const { gathered, ran } = this.round;
    const call = this.#pick(...openCalls(ACTION, gathered));
    if (needOf(ACTION, gathered, call) === "approval") {
      this.#submit({ approvals: [{ toolCallId: call.id, approve: this.#flip() }] });
      return;
    }
    const isUntouched = !gathered.asked.includes(call.id) && !ran.includes(call.id);
    if (isUntouched && this.random(5) === 0) {
      this.#submit({ asked: [call.id] });
      return;
    }
    const claimant = `backend ${this.trail.length}`;
    const claimed = claim(ACTION, gathered, {
      toolCallIds: this.#pick(["a", "b"], [call.id]),
      claimant,
      now: this.now,
    });
    for (const id of claimed.toolCallIds) {
      check(!ran.includes(id), "no tool runs twice");
      const isApproved = gathered.approvals.some(({ toolCallId, approve }) => toolCallId === id && approve);
      check(isApproved || !gathered.asked.includes(id), "no tool runs without its approval");
    }
    this.#note({ gathered: claimed.gathered, ran: [...ran, ...claimed.toolCallIds] });
    const hasDied = this.random(8) === 0;
    if (!hasDied) this.#submit({ outputs: claimed.toolCallIds.map((toolCallId) => ({ toolCallId, output: "" })) });
  }

  #submit(given): void {
    const isFirst = this.round.gathered.outputs.length + this.round.gathered.asked.length === 0;
    const rules = { mayBePartial: true, seesCalls: true };
    const gathered = gather(ACTION, this.round.gathered, { outputs: [], approvals: [], asked: [], ...given }, rules);
    this.#note({ gathered });
    if (openCalls(ACTION, gathered).length > 0) return;
    const keeps = isFirst && this.#flip() ? "unless-rejected" : "for-good";
    this.#note({ isAccepted: keeps === "for-good" });
    this.happen({ type: "answer", keeps });
  }

  #refuse(): void {
    const [isTemporary, isUnanswered] = this.#pick([true, false], [true, false], [false, true], [false, false]);
    const isKept = this.state.is === "answering" && this.round?.tries > 0;
    const isRelays = isKept && (this.round.isAccepted || isTemporary);
    // Its caller is told that the answers are stored, and goes away.
    if (isRelays) this.#note({ isAccepted: true });
    const other = isKept ? "caller" : this.#pick("caller", "sdk");
    this.happen({
      type: "refused",
      failure: FAILURE,
      isUnanswered,
      isTemporary,
      waitMs: 0,
      sender: isRelays ? "relay" : other,
    });
  }

  #told(): void {
    this.isTelling = false;
    this.happen({ type: "told", answer: this.#pick("agreed", "refused", "none") });
  }

  #progress(): void {
    const { task } = this;
    if (task === "read" && this.random(4) > 0) {
      this.#move();
      this.happen({ type: "moved" });
      return;
    }
    this.task = undefined;
    const succeeds = this.random(4) > 0;
    if (task === "read") this.happen({ type: "closed", cause: "Cut.", hasMoved: succeeds, isWhole: this.#flip() });
    else if (task === "send" || task === "resend") {
      const isCallers = this.state.is === "answering" && !this.round.tries;
      if (succeeds && this.#flip()) this.happen({ type: "accepted", answered: isCallers ? ANSWERED : undefined });
      else this.#refuse();
    } else if (!succeeds) this.happen({ type: "unrecovered", cause: "Down.", isTransient: this.#flip(), waitMs: 0 });
    else if (task === "resume" && this.#flip()) this.happen({ type: "resumed" });
    else {
      const hasMoved = this.#flip();
      if (hasMoved) this.#move();
      this.happen({ type: "polled", hasMoved });
    }
  }

  /** The upstream names its run, or that run goes on, waits or ends. */
  #move(): void {
    const { is, round: _round, ...reach } = this.run;
    if (is === "over" || is === "unnamed") {
      const cancels = this.#pick(undefined, "by-call", "confirmed");
      const expiresAt = this.#pick(undefined, this.now + 600_000, this.now - 600_000);
      const named = { is: "running", canRecover: this.#flip(), cancels, expiresAt };
      // A response can hold several runs, but one that is being cancelled is hung up on.
      if (is === "unnamed") this.run = named;
      else if (this.state.is !== "cancelling") this.#begin(named);
    } else if (this.random(3) === 0) this.#end();
    else {
      this.#leaveRound();
      this.run = this.random(3) ? { is: "waiting", round: ++this.rounds, ...reach } : { is: "running", ...reach };
      if (this.run.is === "waiting") this.round = { gathered: NOTHING_GATHERED, tries: 0, ran: [] };
    }
  }

  #leaveRound(): void {
    check(!this.round?.isAccepted || this.round.isLogged, "no answer that was accepted is lost");
    this.round = undefined;
  }

  #begin(run): void {
    check(this.run.is === "over" || this.run.is === "waiting", "a run begins only when the last has ended or waits");
    if (this.run.is === "waiting") this.#end();
    this.begun++;
    this.run = run;
  }

  #end({ isErased = false } = {}): void {
    if (isErased) this.round = undefined;
    this.#leaveRound();
    check(this.run.is !== "over", "a run ends only once");
    this.ended++;
    this.run = { is: "over" };
  }

  #perform(effect, { type }): void {
    if (effect === "hang-up") this.task = undefined;
    else if (effect === "tell-to-cancel") this.isTelling = true;
    else if (effect !== "close-calls") {
      check(effect !== "send" || type === "start" || type === "answer", "a request leaves once, on its own command");
      check(effect !== "resend" || this.round.tries > 1, "only answers that the relay keeps are sent again");
      check(!this.task, "one thing at a time is under way upstream");
      this.task = effect;
    }
  }
}
