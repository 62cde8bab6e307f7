// The flags of commands that speak to peers themselves, with no server.
import { RUN_FLAGS, SERVER_FLAGS } from "../server/config/settings.js";

const { config, cert, key, signer, ca, crl, psk, crypto, cc, handshakeTimeout, idleTimeout } = SERVER_FLAGS;
const { alpn, serverName } = RUN_FLAGS;

export const DIAL_FLAGS = {
  ...{ config, cert, key, signer, ca, crl, psk, crypto, cc, handshakeTimeout, idleTimeout },
  ...{ alpn, serverName },
};
