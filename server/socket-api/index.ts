// The Linux QUIC socket API on protocol 261: the sockets that programs hold, and the calls that reach them.
import { constants } from "node:os";
import type { Connection } from "../../src/core.js";
import { Ready, reactor } from "../../src/stack.js";
import { uidOf } from "../config/users.js";
import { codeOf } from "../errors.js";
import { boundAddress, type Caller } from "../local/dispatch.js";
import type { Keeper } from "../local/keeper.js";
import { closeAll, native } from "../local/native.js";
import { Refusal } from "../local/protocol.js";
import { reply } from "../local/reply.js";
import type { Request } from "../local/requests.js";
import {
  type Answer,
  type Call,
  CallError,
  CallType,
  IPPROTO_UDP,
  readCall,
  refuse,
  writeAnswer,
} from "./call.js";
import type { Context } from "./context.js";
import { socketId } from "./doorbell.js";
import { readKept } from "./kept-listener.js";
import type { Services } from "./listener.js";
import type { Creator } from "./local-port.js";
import { Preferences } from "./preferences.js";
import { QuicSocket, type Registry } from "./socket.js";

function deliver(connection: number, answer: Answer): void {
  const passed = answer.given ?? answer.lent;
  reply(connection, 0, writeAnswer(answer), passed === undefined ? [] : [passed]);
  if (answer.given !== undefined) native.localClose(answer.given);
}

export class QuicApi implements Registry {
  readonly services: Services = new Map();
  /** By the inode of the program's descriptor. One that is closed stays while its bytes are on their way. */
  readonly sockets = new Map<number, QuicSocket>();
  keeper: Keeper | undefined;

  constructor(readonly context: Context) {}

  get busy(): boolean {
    return this.sockets.size > 0;
  }

  /** Those that have not ended. */
  get connections(): { connection: Connection; id: string | undefined }[] {
    return [...this.sockets.values()].flatMap(({ session }) =>
      session?.connection && session.phase !== "closed"
        ? { connection: session.connection, id: session.peerId }
        : [],
    );
  }

  add(socket: QuicSocket): void {
    this.sockets.set(socket.doorbell.id, socket);
  }

  remove(socket: QuicSocket): void {
    this.sockets.delete(socket.doorbell.id);
  }

  /** Serves one call. Its first descriptor says which socket it is about, and proves the right to it. */
  call(request: Request, caller: Caller, keeper: Keeper): void {
    this.keeper = keeper;
    this.serve(request, caller, false);
  }

  private serve(request: Request, caller: Caller, isPutOff: boolean): void {
    const { user, guest } = caller;
    const fds = [...request.fds];
    let socket: QuicSocket | undefined;
    let answer: Answer | undefined;
    let sends = false;
    try {
      const call = readCall(request.body);
      sends = call.type === CallType.Send;
      if (fds.length === 0) refuse("EINVAL");
      if (call.type === CallType.Create) {
        answer = this.create({ uid: request.uid, user, guest }, fds);
      } else if (call.type === CallType.Restore) {
        answer = this.restore(call, request, fds);
      } else {
        // A socket of an earlier server is gone for good.
        socket = this.sockets.get(socketId(fds[0]) ?? -1) ?? refuse("ENETDOWN");
        if (call.type === CallType.Set && socket.readiness.lane && !isPutOff) {
          // What was sent through the lane leaves first, so that a reset cannot overtake it.
          socket.readiness.lane.catchUp();
          reactor.defer(() => this.serve(request, caller, true));
          return;
        }
        answer = this.perform(socket, call, request, fds);
      }
    } catch (error) {
      const waits = error instanceof CallError && error.waits;
      answer = { result: -this.errnoOf(error), epoch: waits ? socket?.epoch : 0 };
    }
    closeAll(fds);
    if (!answer) return;
    // A send returns after its packets have left, so that a reset or a close cannot overtake them.
    if (sends) reactor.defer(deliver.bind(undefined, request.fd, answer));
    else deliver(request.fd, answer);
  }

  followTrust(): void {
    for (const { handshake } of this.sockets.values()) handshake?.followTrust();
  }

  /** No call can reach us any more, so each socket is closed as if by its program. The keeper has the listeners. */
  close(): void {
    for (const socket of this.sockets.values()) socket.release();
  }

  private create(creator: Creator, fds: number[]): Answer {
    const { host } = boundAddress(fds[0], [IPPROTO_UDP]);
    const socket = new QuicSocket(this, creator, host, new Preferences(this.context.transport));
    socket.port.udp = fds.shift();
    return { given: socket.doorbell.programEnd };
  }

  /** Only the keeper, which runs as we do, brings our end of a pair. */
  private restore(call: Call, request: Request, fds: number[]): Answer {
    const ownUser = process.geteuid?.();
    if (request.uid !== ownUser) refuse("EACCES");
    const kept = readKept(call.payload);
    const { creator, id } = kept;
    if (creator.user !== ownUser && !this.context.settings.allowUser.map(uidOf).includes(creator.user))
      refuse("EACCES");
    if (this.sockets.has(id)) return {};
    const preferences = new Preferences(this.context.transport);
    preferences.choices = kept.choices;
    const socket = new QuicSocket(this, creator, kept.wildcard, preferences, { fd: fds.splice(0, 1)[0], id });
    try {
      socket.restore(kept);
    } catch (error) {
      socket.release();
      throw error;
    }
    return {};
  }

  /** The program shuts the request down after its `close`, and we close it once nothing is left to wait for. */
  private linger(socket: QuicSocket, connection: number): void {
    const finish = (): void => {
      socket.waiters.delete(review);
      reactor.unwatch(connection);
      native.localClose(connection);
    };
    const review = (): void => {
      if ((socket.session?.phase ?? "closed") === "closed") finish();
    };
    const onReady = (events: number): void => {
      if (events & Ready.HangUp || !(socket.isReleased || socket.doorbell.isAbandoned)) finish();
    };
    reactor.watch(connection, { onReady }, Ready.ReadHangUp);
    socket.waiters.add(review);
    review();
  }

  /** Undefined if the answer will come later. */
  private perform(socket: QuicSocket, call: Call, request: Request, fds: number[]): Answer | undefined {
    if (call.type === CallType.Linger) return void this.linger(socket, request.fd);
    if (call.type !== CallType.Wait) {
      const takePassed = (): number | undefined => {
        if (fds.length > 1) boundAddress(fds[1], [IPPROTO_UDP]);
        return fds.splice(1, 1)[0];
      };
      return socket.call(call, { uid: request.uid, pid: request.pid, descriptor: fds[0], takePassed });
    }
    if (call.argument !== socket.epoch) return {};
    const wake = (): void => {
      socket.waiters.delete(wake);
      reactor.unwatch(request.fd);
      native.localClose(request.fd);
    };
    reactor.watch(request.fd, { onReady: wake }, Ready.ReadHangUp);
    socket.waiters.add(wake);
    return undefined;
  }

  private errnoOf(error: unknown): number {
    if (error instanceof CallError || error instanceof Refusal) return error.errno;
    const known = constants.errno[codeOf(error) as keyof typeof constants.errno];
    if (known === undefined) this.context.log.error("a QUIC socket call failed", { cause: String(error) });
    return known ?? constants.errno.EIO;
  }
}
