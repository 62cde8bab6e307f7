import { type ClientOffer, type Handshake, type HandshakeSummary, Level } from "../../src/core.js";
import { readOffer } from "../../src/stack.js";

const NOTHING_YET: HandshakeSummary = {
  alpn: undefined,
  serverName: undefined,
  peerCertificates: [],
  resumed: false,
  earlyData: false,
};

/** A server's handshake that collects the ClientHello, and then becomes the one that `choose` gives for it. */
export class RoutedHandshake implements Handshake {
  private chosen: Handshake | undefined;
  private hello: Uint8Array = new Uint8Array();

  constructor(private readonly choose: (offer: ClientOffer) => Handshake) {}

  get summary(): HandshakeSummary {
    return this.chosen?.summary ?? NOTHING_YET;
  }

  start(): void {}

  receive(level: Level, bytes: Uint8Array): void {
    if (this.chosen) {
      this.chosen.receive(level, bytes);
      return;
    }
    const hello = Buffer.concat([this.hello, bytes]);
    const offer = readOffer(hello);
    this.hello = offer ? new Uint8Array() : hello;
    if (!offer) return;
    this.chosen = this.choose(offer);
    this.chosen.start();
    this.chosen.receive(Level.Initial, hello);
  }

  abandon(): void {
    this.chosen?.abandon();
  }
}
