// Edge-triggered readiness for raw descriptors, and work put off until all that are ready have been served.
import { loadAddon } from "../addon/load.js";
import { checked } from "./system-error.js";

/** epoll's bits. */
export const enum Ready {
  In = 0x1,
  Priority = 0x2,
  Out = 0x4,
  Error = 0x8,
  HangUp = 0x10,
  ReadHangUp = 0x2000,
  All = In | Priority | Out | ReadHangUp,
}

const enum Control {
  Add = 1,
  Delete = 2,
  Modify = 3,
}

export interface Watcher {
  onReady(events: number): void;
}

const addon = loadAddon<{
  reactorStart(ready: Int32Array, callback: (count: number) => void): number;
  reactorControl(operation: Control, fd: number, events: number): number;
  reactorHold(hold: number): void;
  reactorLead(): number;
  reactorWait(microseconds: number): number;
}>();

const NODE_HAS_WORK = 1 << 16;
const LEAD = -1;
/** An answer may follow an acknowledgement or two. */
const TURNS_TO_AN_ANSWER = 3;

/** Runs what `nextTick` and promises have queued, as a return to Node would. Node may drop it one day. */
const runTicks = (process as { _tickCallback?: () => void })._tickCallback;

class Reactor {
  /** Microseconds for which a reactor that leads may poll for an answer before it sleeps. */
  busyPoll = 0;
  private expectantTurns = 0;
  private readonly ready = new Int32Array(512);
  private readyCount = 0;
  private readonly watchers: (Watcher | undefined)[] = [];
  private readonly holding: boolean[] = [];
  private holders = 0;
  private started = false;
  private readonly tasks: ((() => void) | undefined)[] = [];
  private taskCount = 0;
  private nextTask = 0;
  /** Deferred tasks will run without further prompting. */
  private inTurn = false;

  /**
   * Calls `watcher` at each change of `events`, errors and hang-ups. With `Ready.Out` the process wakes
   * whenever the peer reads, so ask for it only after EAGAIN. A watched descriptor keeps the process alive.
   */
  watch(fd: number, watcher: Watcher, events: number = Ready.All): void {
    this.start();
    checked(addon.reactorControl(Control.Add, fd, events), "watch a descriptor");
    while (this.watchers.length <= fd) {
      this.watchers.push(undefined);
      this.holding.push(false);
    }
    this.watchers[fd] = watcher;
    this.hold(fd, true);
  }

  /** Changes the events of a watched descriptor. Those that hold already are reported again. */
  want(fd: number, events: number): void {
    checked(addon.reactorControl(Control.Modify, fd, events), "watch a descriptor");
  }

  /** Call this before closing `fd`. */
  unwatch(fd: number): void {
    if (this.watchers[fd] === undefined) return;
    addon.reactorControl(Control.Delete, fd, 0);
    this.hold(fd, false);
    this.watchers[fd] = undefined;
    // The number may be reused within this turn, and must not inherit these events.
    for (let i = 0; i < this.readyCount; i++) if (this.ready[2 * i] === fd) this.ready[2 * i + 1] = 0;
  }

  /** Sets whether a watched descriptor keeps the process alive. */
  hold(fd: number, hold: boolean): void {
    if (this.watchers[fd] === undefined || this.holding[fd] === hold) return;
    this.holding[fd] = hold;
    this.holders += hold ? 1 : -1;
    if (this.holders === (hold ? 1 : 0)) addon.reactorHold(this.holders);
  }

  /** Runs `task` before the event loop next waits. Tasks that it defers run then too, so it must not loop. */
  defer(task: () => void): void {
    this.tasks[this.taskCount++] = task;
    if (this.inTurn) return;
    this.inTurn = true;
    process.nextTick(this.finishTurn);
  }

  /**
   * Makes the process wait here rather than in libuv, which is quicker for our descriptors and a little slower
   * for Node's. It suits a process of our own: Node's measure of its idle time goes wrong. Call it once.
   */
  lead(): void {
    this.start();
    checked(addon.reactorLead(), "nest epoll sets");
  }

  /** Says that a request has just gone to someone near. */
  expectAnswer(): void {
    this.expectantTurns = TURNS_TO_AN_ANSWER;
  }

  private start(): void {
    if (this.started) return;
    checked(addon.reactorStart(this.ready, this.onCalled), "create an epoll set");
    this.started = true;
  }

  private readonly onCalled = (count: number): void => {
    if (count !== LEAD) this.dispatch(count);
    // Staying here spares each turn Node's way into JavaScript, which costs a tenth of a short turn.
    else while (this.takeTurn() && runTicks) runTicks();
  };

  /** Returns false if Node's loop has work. */
  private takeTurn(): boolean {
    const expectant = this.expectantTurns > 0;
    if (expectant) this.expectantTurns--;
    const found = addon.reactorWait(expectant ? this.busyPoll : 0);
    this.dispatch(found % NODE_HAS_WORK);
    return found < NODE_HAS_WORK;
  }

  private dispatch(count: number): void {
    this.inTurn = true;
    this.readyCount = count;
    try {
      for (let i = 0; i < count; i++) {
        const events = this.ready[2 * i + 1];
        if (events !== 0) this.watchers[this.ready[2 * i]]?.onReady(events);
      }
    } finally {
      this.readyCount = 0;
      this.finishTurn();
    }
  }

  private readonly finishTurn = (): void => {
    try {
      while (this.nextTask < this.taskCount) {
        const task = this.tasks[this.nextTask];
        this.tasks[this.nextTask++] = undefined;
        task?.();
      }
    } finally {
      this.inTurn = this.nextTask < this.taskCount;
      if (this.inTurn) process.nextTick(this.finishTurn);
      else this.nextTask = this.taskCount = 0;
    }
  };
}

export const reactor = new Reactor();
