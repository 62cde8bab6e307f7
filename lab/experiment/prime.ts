// Pings across a path, as a program of its own:  prime.js echo PORT  |  prime.js ping ADDRESS PORT SECONDS
// They are UDP, which needs no privilege, and which warms no connection of any contender.
import dgram from "node:dgram";

const PER_SECOND = 10;
const SIZE = 56;

const [role, ...words] = process.argv.slice(2);
const socket = dgram.createSocket("udp4");
if (role === "echo") {
  socket.on("message", (bytes, { port, address }) => socket.send(bytes, port, address));
  socket.bind(Number(words[0]), () => console.log("ready"));
} else {
  const [address, port, seconds] = [words[0], Number(words[1]), Number(words[2])];
  // The number is fixed, so that every contender goes on from the same place in the link's pattern of losses.
  const count = Math.ceil(seconds * PER_SECOND);
  let sent = 0;
  const ping = (): void => {
    socket.send(new Uint8Array(SIZE), port, address);
    setTimeout(++sent < count ? ping : () => socket.close(), (1000 * seconds) / count);
  };
  ping();
}
