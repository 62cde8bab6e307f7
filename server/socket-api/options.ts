// getsockopt and setsockopt at level SOL_QUIC. As in the kernel module, a short structure is filled with
// zeros when it is set and cut when it is read, and bytes that do not fit are EINVAL.
import { EMPTY } from "../../src/core.js";
import { alertName, TlsError } from "../../src/stack.js";
import {
  CLOSE_HEAD,
  CONFIG,
  CONNECTION_ID_INFO,
  ERROR_INFO,
  EVENT_OPTION,
  EventType,
  Flag,
  INT,
  Option,
  PHRASE_ROOM,
  STREAM_INFO,
  TRANSPORT_PARAM,
} from "./abi.js";
import { refuse } from "./call.js";
import type { Context } from "./context.js";
import { readHandshakeRequest } from "./handshake-request.js";
import type { Listener, Service } from "./listener.js";
import { limitsOf, type Preferences, paramOfPeer, parseAlpns } from "./preferences.js";
import { type Session, writeCloseInfo } from "./session.js";
import { OwnHandshake } from "./tls.js";

const MAX_TOKEN = 512;
/** One of our tickets holds the server's certificates. */
const MAX_TICKET = 32_768;

/** A socket, as its options see it. */
export interface OptionSubject {
  readonly context: Context;
  readonly preferences: Preferences;
  readonly session: Session | undefined;
  readonly listener: Listener | undefined;
  readonly service: Service | undefined;
  handshake: OwnHandshake | undefined;
  /** Moves to the UDP socket that came with the call, if one did. */
  migrate(session: Session, addresses: Uint8Array): void;
}

interface Handler {
  /** Gets the first bytes of the program's buffer. */
  get?(socket: OptionSubject, question: Uint8Array): Uint8Array;
  set?(socket: OptionSubject, value: Uint8Array): void;
  /** The value has no fixed size, and is useless in part. */
  readonly whole?: true;
}

const sessionOf = (socket: OptionSubject): Session => socket.session ?? refuse("EINVAL");
const int = (value: number | boolean): Uint8Array => INT.write({ value: Number(value) });

function eventBit(type: number): number {
  return type >= EventType.StreamUpdate && type <= EventType.NewSessionTicket ? 1 << type : refuse("EINVAL");
}

function beforeHandshake(socket: OptionSubject, change: () => void): void {
  if (socket.session?.wasEstablished) refuse("EINVAL");
  change();
  (socket.session ?? socket.listener)?.configure();
}

function established(socket: OptionSubject): Session {
  sessionOf(socket).established();
  return sessionOf(socket);
}

function bounded(value: Uint8Array, limit: number): Uint8Array {
  return value.length > 0 && value.length <= limit ? Uint8Array.from(value) : refuse("EINVAL");
}

/** A client that has not begun its handshake. */
function freshClient(socket: OptionSubject): Session {
  const session = sessionOf(socket);
  return session.connection || !session.isOpen ? refuse("EINVAL") : session;
}

function setConnectionId(session: Session, value: Uint8Array): void {
  const { dest, active, priorTo } = CONNECTION_ID_INFO.read(value);
  const side = dest ? "peer" : "local";
  const ids = session.connectionIds(side);
  if (priorTo !== 0 && (priorTo <= ids.first || priorTo > ids.last)) refuse("EINVAL");
  if (active !== 0 && (active <= ids.active || active > ids.last)) refuse("EINVAL");
  const connection = session.established();
  if (active !== 0 && !dest) session.chosenLocalId = active;
  if (active !== 0 && dest && !connection.useConnectionId(active)) refuse("EINVAL");
  if (priorTo !== 0 && !connection.retireConnectionIds(side, priorTo)) refuse("EAGAIN");
}

const HANDLERS: Partial<Record<Option, Handler>> = {
  [Option.Event]: {
    get({ preferences }, question) {
      const { type } = EVENT_OPTION.read(question);
      return EVENT_OPTION.write({ type, on: preferences.events & eventBit(type) ? 1 : 0 });
    },
    set({ preferences }, value) {
      const { type, on } = EVENT_OPTION.read(value);
      preferences.events = on ? preferences.events | eventBit(type) : preferences.events & ~eventBit(type);
    },
  },
  [Option.StreamOpen]: {
    get({ session }, question) {
      if (!session?.isOpen) refuse("EPIPE");
      const { id, flags } = STREAM_INFO.read(question);
      if (flags & ~Flag.AnyStream) refuse("EINVAL");
      return STREAM_INFO.write({ id: session.streams.open(id, flags), flags: flags | Flag.StreamNew });
    },
  },
  [Option.StreamReset]: {
    set(socket, value) {
      const { id, code } = ERROR_INFO.read(value);
      established(socket).streams.reset(id, code);
    },
  },
  [Option.StreamStopSending]: {
    set(socket, value) {
      const { id, code } = ERROR_INFO.read(value);
      established(socket).streams.stopSending(id, code);
    },
  },
  [Option.ConnectionId]: {
    get(socket, question) {
      const { dest } = CONNECTION_ID_INFO.read(question);
      const { active, first } = sessionOf(socket).connectionIds(dest ? "peer" : "local");
      return CONNECTION_ID_INFO.write({ dest, active, priorTo: first });
    },
    set: (socket, value) => setConnectionId(sessionOf(socket), value),
  },
  [Option.ConnectionClose]: {
    get: ({ session }) => writeCloseInfo(session?.closeInfo ?? { code: 0, frame: 0, phrase: "" }),
    set(socket, value) {
      const text = Buffer.from(value.subarray(CLOSE_HEAD.size, CLOSE_HEAD.size + PHRASE_ROOM - 1)).toString();
      sessionOf(socket).closeInfo = {
        code: CLOSE_HEAD.read(value).code,
        frame: 0,
        phrase: text.split("\0")[0],
      };
    },
  },
  [Option.ConnectionMigration]: {
    // The hook asks once to learn whether the move is allowed, and again with the socket that it has then bound.
    set(socket, value) {
      const { session } = socket;
      if (!session?.isOpen) refuse("EPIPE");
      if (session.phase === "handshaking" && !session.isServer) refuse("EINVAL");
      if (session.phase === "established" && session.connection?.peerLimits?.disableActiveMigration)
        refuse("EINVAL");
      socket.migrate(session, value);
    },
  },
  [Option.KeyUpdate]: {
    set: ({ session }) => (session ? session.updateKeys() : refuse("EPIPE")),
  },
  [Option.TransportParam]: {
    get({ session, preferences }, question) {
      if (!TRANSPORT_PARAM.read(question).remote) return TRANSPORT_PARAM.write(preferences.param);
      const limits = session?.connection?.peerLimits;
      return TRANSPORT_PARAM.write(limits ? paramOfPeer(limits) : { ...preferences.remembered, remote: 1 });
    },
    set(socket, value) {
      const param = TRANSPORT_PARAM.read(value);
      if (param.remote && !socket.session) refuse("EINVAL");
      beforeHandshake(socket, () => socket.preferences.setParam(param));
    },
  },
  [Option.Config]: {
    get({ session, preferences: { config } }) {
      return CONFIG.write({ ...config, version: session?.connection?.version ?? config.version });
    },
    set: (socket, value) => beforeHandshake(socket, () => socket.preferences.setConfig(CONFIG.read(value))),
  },
  [Option.Token]: {
    whole: true,
    get: ({ session, listener }) =>
      session?.isServer || listener ? refuse("EINVAL") : (session?.token ?? EMPTY),
    set(socket, value) {
      if (socket.session?.isServer) socket.session.established().sendToken();
      else freshClient(socket).token = bounded(value, MAX_TOKEN);
    },
  },
  [Option.Alpn]: {
    whole: true,
    get({ session, preferences }) {
      if (!session?.wasEstablished) return Buffer.from(preferences.alpns.join(","), "latin1");
      return Buffer.from(session.connection?.handshake.summary.alpn ?? "", "latin1");
    },
    set(socket, value) {
      if (socket.listener || socket.session?.wasEstablished) refuse("EINVAL");
      socket.preferences.alpns = parseAlpns(value);
    },
  },
  [Option.SessionTicket]: {
    whole: true,
    get: ({ session, listener, service }) =>
      (service ?? listener?.service)?.ticketKey ?? session?.ticket ?? EMPTY,
    set(socket, value) {
      freshClient(socket).ticket = bounded(value, MAX_TICKET);
    },
  },
  [Option.CryptoSecret]: {
    set(socket, value) {
      const { remembered, config } = socket.preferences;
      try {
        sessionOf(socket)
          .rawHandshake()
          .setSecret(value, remembered && limitsOf(remembered), config.version);
      } finally {
        value.fill(0);
      }
    },
  },
  [Option.TransportParamExt]: {
    whole: true,
    get: (socket) => sessionOf(socket).rawHandshake().localParameters(),
    set: (socket, value) => sessionOf(socket).rawHandshake().setPeerParameters(value),
  },
  [Option.EarlyData]: {
    get({ session, preferences }) {
      const summary = session?.wasEstablished ? session.connection?.handshake.summary : undefined;
      return int(summary?.earlyData ?? preferences.acceptsEarlyData);
    },
    set(socket, value) {
      beforeHandshake(socket, () => {
        socket.preferences.acceptsEarlyData = INT.read(value).value !== 0;
      });
    },
  },
  [Option.HandshakeStart]: {
    set(socket, value) {
      const session = socket.session ?? refuse("ENOTCONN");
      socket.handshake = new OwnHandshake(
        socket.context,
        session,
        readHandshakeRequest(value),
        socket.service,
      );
    },
  },
  [Option.HandshakeResult]: {
    get: ({ handshake }) => handshake?.result() ?? refuse("EINVAL"),
  },
  [Option.FirstUse]: {
    set({ service }, value) {
      if (!service?.isFirstUse(value)) refuse("EEXIST");
    },
  },
  [Option.IsServer]: {
    get: ({ session }) => int(session?.isServer ?? refuse("ENOTCONN")),
  },
  [Option.SendAlert]: {
    set(socket, [alert = 0]) {
      const error = new TlsError(
        alert,
        `the program's TLS library ended the handshake (${alertName(alert)})`,
      );
      sessionOf(socket).rawHandshake().fail(error);
    },
  },
};

const handlerOf = (name: number): Handler | undefined => HANDLERS[name as Option];

export function getOption(
  socket: OptionSubject,
  name: number,
  question: Uint8Array,
  room: number,
): Uint8Array {
  const handler = handlerOf(name);
  const value = handler?.get ? handler.get(socket, question) : refuse("ENOPROTOOPT");
  if (handler?.whole && value.length > room) refuse("EINVAL");
  return value.subarray(0, room);
}

export function setOption(socket: OptionSubject, name: number, value: Uint8Array): void {
  const set = handlerOf(name)?.set ?? refuse("ENOPROTOOPT");
  set(socket, value);
}
