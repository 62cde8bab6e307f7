// One connection as a packet capture with its key log would show it.
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { CIPHERS, Keys, openPacket, splitDatagram } from "./packets.js";

const SECRETS = {
  CLIENT_EARLY_TRAFFIC_SECRET: "client 0rtt",
  CLIENT_HANDSHAKE_TRAFFIC_SECRET: "client handshake",
  SERVER_HANDSHAKE_TRAFFIC_SECRET: "server handshake",
  CLIENT_TRAFFIC_SECRET_0: "client 1rtt",
  SERVER_TRAFFIC_SECRET_0: "server 1rtt",
};
const VERSIONS = [VERSION_1, VERSION_2];

export const peerOf = (role) => (role === "client" ? "server" : "client");

export class Trace {
  /** As they were sent: { time, sender, from, to, ecn, bytes }, and `arrival` unless the link dropped it. */
  datagrams = [];
  #read = 0;
  #packets = [];
  #idLength = { client: 0, server: 0 };
  /** By sender and packet type: the keys that it may have, and the last packet that was opened. */
  #candidates = new Map();
  #latest = new Map();

  learn(keyLogLine) {
    const [label, , hex] = keyLogLine.split(" ");
    const secret = Buffer.from(hex, "hex");
    const keys = CIPHERS.flatMap((cipher) => VERSIONS.map((version) => new Keys(secret, cipher, version)));
    this.#candidates.set(SECRETS[label], keys);
  }

  /** Each has its datagram's fields too. One that cannot be opened has no `number` and no frames. */
  packets(sender, type) {
    while (this.#read < this.datagrams.length) this.#dissect(this.datagrams[this.#read++]);
    return this.#packets.filter((packet) => packet.sender === sender && (!type || packet.type === type));
  }

  /** Each has the `packet` that carried it. */
  frames(sender, type) {
    const frames = this.packets(sender).flatMap((packet) =>
      packet.frames.map((frame) => ({ ...frame, packet })),
    );
    return frames.filter((frame) => frame.type === type);
  }

  #dissect(datagram) {
    for (const header of splitDatagram(datagram.bytes, this.#idLength[peerOf(datagram.sender)])) {
      if (header.source) this.#idLength[datagram.sender] = header.source.length;
      if (header.type === "initial" && datagram.sender === "client") this.#learnInitial(header.destination);
      const opened = header.numberAt && this.#open(`${datagram.sender} ${header.type}`, header);
      this.#packets.push({ ...datagram, size: datagram.bytes.length, ...header, frames: [], ...opened });
    }
  }

  #learnInitial(connectionId) {
    for (const sender of ["client", "server"]) {
      const known = this.#candidates.get(`${sender} initial`) ?? [];
      const keys = VERSIONS.map((version) => Keys.initial(connectionId, sender, version));
      this.#candidates.set(`${sender} initial`, [...known, ...keys]);
    }
  }

  #open(name, header) {
    const latest = this.#latest.get(name);
    let opened = latest && openPacket(latest.keys, header, latest.number);
    opened ??= latest && openPacket(latest.keys.next(), header, latest.number);
    for (const keys of this.#candidates.get(name) ?? [])
      opened ??= openPacket(keys, header, latest?.number ?? 0);
    if (opened) this.#latest.set(name, opened);
    return opened;
  }
}
