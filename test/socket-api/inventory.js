// Everything that a program can choose on protocol 261, read from where it is defined, and the reasons why some of
// it can have no effect.
import fs from "node:fs";
import path from "node:path";
import { SOCKET_OPTIONS } from "#server/socket-api/socket-options";
import { ROOT } from "../support/processes.js";

const read = (file) => fs.readFileSync(path.join(ROOT, file), "utf8").replace(/\/\/.*/g, "");
const header = read("libquic/netinet/quic.h");
const all = (text, pattern) => [...text.matchAll(pattern)].map(([, name]) => name);
const fieldsOf = (name) => all(new RegExp(`struct ${name} {(.*?)}`, "s").exec(header)[1], /_t (\w+);/g);

const ROLES = ["client", "listener", "accepted"];
/** These must show on each kind of socket. */
const IN_EVERY_ROLE = [
  ...fieldsOf("quic_transport_param"),
  ...fieldsOf("quic_config"),
  ...["SO_SNDBUF", "SO_RCVBUF", "SO_LINGER", "SO_KEEPALIVE", "SO_MARK", "SO_PRIORITY", "SO_BINDTOIFINDEX"],
  ...["IP_TOS", "IP_TTL", "IPV6_TCLASS", "IPV6_UNICAST_HOPS"],
];
const IN_ANY_ROLE = [
  ...all(header, /#define (QUIC_SOCKOPT_\w+|MSG_QUIC_\w+)/g),
  ...all(header, /(QUIC_EVENT_\w+) = [1-9]/g),
  ...Object.keys(SOCKET_OPTIONS),
  ...all(read("preload/quic-options.c"), /case (SO_\w+):/g),
  ...all(/#define SEND_FLAGS(.*?)\nstatic/s.exec(read("preload/quic-data.c"))[1], /\b(MSG_\w+)/g),
].filter((name) => !IN_EVERY_ROLE.includes(name));

const ANSWERS = "It is a result, which programs pass back in the flags of their next receive.";
/** By name, or by "NAME on ROLE". */
const EXCUSES = {
  stateless_reset: "It is always on, and zero means no change.",
  stream_data_nodelay: "It is always on, and zero means no change. MSG_MORE asks for the opposite.",
  disable_1rtt_encryption: "It is refused.",
  "validate_peer_address on client": "Only a server sends a Retry.",
  "validate_peer_address on accepted": "A Retry comes before there is a connection to accept.",
  "receive_session_ticket on listener": "Only a client gets a ticket.",
  "receive_session_ticket on accepted": "Only a client gets a ticket.",
  "certificate_request on client": "A client always asks for the server's certificate.",
  SO_REUSEADDR: "QUIC has no TIME_WAIT that would keep a port.",
  MSG_WAITALL: "As in the kernel module, a receive ends with its stream's bytes or its message.",
  MSG_BATCH: "The kernel adds it to the calls of a sendmmsg.",
  MSG_CMSG_CLOEXEC: "No descriptor ever arrives.",
  MSG_TRUNC: ANSWERS,
  MSG_CTRUNC: ANSWERS,
  MSG_EOR: ANSWERS,
};

/** Reads the lines that SHOWS and EFFECT print. */
export function shownBy(output) {
  return [...output.matchAll(/^shows(?: on (\w+))?: (.*)$/gm)].flatMap(([, role, names]) =>
    names.split(" ").flatMap((name) => (role ? [name, `${name} on ${role}`] : [name])),
  );
}

/** What has neither been shown to have an effect nor been excused, and excuses for what does not exist. */
export function unaccounted(shown) {
  const wanted = [
    ...IN_ANY_ROLE,
    ...IN_EVERY_ROLE.flatMap((name) => ROLES.map((role) => `${name} on ${role}`)),
  ];
  const isExcused = (item) => item in EXCUSES || item.split(" ")[0] in EXCUSES;
  const stale = Object.keys(EXCUSES).filter(
    (item) => !wanted.includes(item) && !IN_EVERY_ROLE.includes(item),
  );
  return [...new Set(wanted.filter((item) => !shown.includes(item) && !isExcused(item))), ...stale];
}
