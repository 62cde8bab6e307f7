// Packet protection (RFC 9001 and 9369) on node:crypto alone, so that tests can read and forge any packet.
import { createCipheriv, createDecipheriv, createHmac } from "node:crypto";
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { Cursor, readFrames, varint, writeFrames } from "./frames.js";

const VERSIONS = {
  [VERSION_1]: {
    label: "quic",
    salt: "38762cf7f55934b34d179ae6a4c80cadccbb7f0a",
    types: ["initial", "0rtt", "handshake", "retry"],
  },
  [VERSION_2]: {
    label: "quicv2",
    salt: "0dede3def700a6db819381be6e269dcbf9bd2ed9",
    types: ["retry", "initial", "0rtt", "handshake"],
  },
};
export const CIPHERS = ["aes-128-gcm", "aes-256-gcm", "chacha20-poly1305"];
const TAG = 16;

function expand(secret, label, length) {
  const name = Buffer.from(`tls13 ${label}`);
  const info = Buffer.concat([Buffer.of(0, length, name.length), name, Buffer.of(0, 1)]);
  const hash = secret.length === 48 ? "sha384" : "sha256";
  return createHmac(hash, secret).update(info).digest().subarray(0, length);
}

export class Keys {
  constructor(secret, cipher, version, headerKey, generation = 0) {
    const { label } = VERSIONS[version];
    const length = cipher === "aes-128-gcm" ? 16 : 32;
    Object.assign(this, { secret, cipher, version, generation });
    this.key = expand(secret, `${label} key`, length);
    this.iv = expand(secret, `${label} iv`, 12);
    this.headerKey = headerKey ?? expand(secret, `${label} hp`, length);
  }

  static initial(connectionId, sender, version = VERSION_1) {
    const secret = createHmac("sha256", Buffer.from(VERSIONS[version].salt, "hex"))
      .update(connectionId)
      .digest();
    return new Keys(expand(secret, `${sender} in`, 32), CIPHERS[0], version);
  }

  next() {
    const secret = expand(this.secret, `${VERSIONS[this.version].label} ku`, this.secret.length);
    return new Keys(secret, this.cipher, this.version, this.headerKey, this.generation + 1);
  }

  mask(bytes, numberAt) {
    const sample = bytes.subarray(numberAt + 4, numberAt + 20);
    if (this.cipher === CIPHERS[2])
      return createCipheriv("chacha20", this.headerKey, sample).update(Buffer.alloc(5));
    return createCipheriv(this.cipher.replace("gcm", "ecb"), this.headerKey, null).update(sample);
  }

  aead(create, number, header) {
    const nonce = Buffer.from(this.iv);
    nonce.writeInt32BE(nonce.readInt32BE(8) ^ number, 8);
    return create(this.cipher, this.key, nonce, { authTagLength: TAG }).setAAD(header);
  }
}

export function longHeader(first, version, destination, source) {
  const start = Buffer.of(first, 0, 0, 0, 0, destination.length);
  start.writeUInt32BE(version, 1);
  return Buffer.concat([start, destination, Buffer.of(source.length), source]);
}

/** Pads the packet to `size` bytes or a few more. `flip` inverts bits of the first byte before it is sealed. */
export function sealPacket(
  keys,
  { type, destination, source, token = "", number, frames, size = 0, flip = 0 },
) {
  const body = writeFrames(frames);
  let start = Buffer.concat([Buffer.of(0x43 | ((keys.generation & 1) << 2)), destination]);
  if (type !== "1rtt") {
    start = longHeader(
      0xc3 | (VERSIONS[keys.version].types.indexOf(type) << 4),
      keys.version,
      destination,
      source,
    );
    if (type === "initial") start = Buffer.concat([start, varint(token.length), Buffer.from(token)]);
  }
  const payload = Buffer.concat([
    body,
    Buffer.alloc(Math.max(0, size - start.length - 4 - body.length - TAG)),
  ]);
  const length = type === "1rtt" ? Buffer.alloc(0) : varint(4 + payload.length + TAG);
  const header = Buffer.concat([start, length, Buffer.alloc(4)]);
  const numberAt = header.length - 4;
  header[0] ^= flip;
  header.writeUInt32BE(number, numberAt);
  const cipher = keys.aead(createCipheriv, number, header);
  const packet = Buffer.concat([header, cipher.update(payload), cipher.final(), cipher.getAuthTag()]);
  const mask = keys.mask(packet, numberAt);
  packet[0] ^= mask[0] & (type === "1rtt" ? 0x1f : 0x0f);
  for (let i = 0; i < 4; i++) packet[numberAt + i] ^= mask[1 + i];
  return packet;
}

/** What can be read of a datagram's packets without keys. */
export function splitDatagram(datagram, idLength) {
  if (datagram.length === 0) return [];
  const cursor = new Cursor(datagram);
  const [first] = cursor.take(1);
  if (first < 0x80) {
    return [
      {
        type: "1rtt",
        first,
        destination: datagram.subarray(1, 1 + idLength),
        numberAt: 1 + idLength,
        bytes: datagram,
      },
    ];
  }
  const version = cursor.take(4).readUInt32BE();
  const destination = cursor.take(cursor.take(1)[0]);
  const source = cursor.take(cursor.take(1)[0]);
  const type = version === 0 ? "versions" : (VERSIONS[version]?.types[(first >> 4) & 3] ?? "unknown");
  const packet = { type, first, version, destination, source, bytes: datagram };
  if (type === "retry") return [{ ...packet, token: cursor.take(cursor.left - TAG) }];
  if (type === "versions" || type === "unknown") return [{ ...packet, rest: cursor.take(cursor.left) }];
  if (type === "initial") packet.token = cursor.take(cursor.varint());
  const length = cursor.varint();
  packet.numberAt = cursor.at;
  packet.bytes = datagram.subarray(0, cursor.at + length);
  return [packet, ...splitDatagram(datagram.subarray(packet.bytes.length), idLength)];
}

/** `near` is any packet number close to this one. Undefined if these are not the packet's keys. */
export function openPacket(keys, { type, bytes, numberAt }, near) {
  if (bytes.length < numberAt + 20) return undefined;
  const mask = keys.mask(bytes, numberAt);
  const first = bytes[0] ^ (mask[0] & (type === "1rtt" ? 0x1f : 0x0f));
  const length = (first & 3) + 1;
  const header = Buffer.from(bytes.subarray(0, numberAt + length));
  header[0] = first;
  for (let i = 0; i < length; i++) header[numberAt + i] ^= mask[1 + i];
  const low = header.readUIntBE(numberAt, length);
  const number = low + Math.max(0, Math.round((near - low) / 256 ** length)) * 256 ** length;
  const decipher = keys.aead(createDecipheriv, number, header).setAuthTag(bytes.subarray(-TAG));
  const payload = decipher.update(bytes.subarray(header.length, -TAG));
  try {
    decipher.final();
  } catch {
    return undefined;
  }
  return { number, frames: readFrames(payload), keys };
}
