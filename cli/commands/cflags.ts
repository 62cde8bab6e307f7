import fs from "node:fs";
import path from "node:path";
import { toggle } from "../../server/config/flags.js";
import { UserError } from "../../server/errors.js";
import { nativePath } from "../../src/core.js";
import { defineCommand } from "../command.js";

/** As pkg-config does: make and `eval` read the escapes. */
const escaped = (word: string): string => word.replace(/[^\w@%+=:,./-]/gu, "\\$&");

export default defineCommand({
  summary: "Print the compiler and linker flags for programs that use <netinet/quic.h>",
  description: "Put them after the source files. The program then runs under `quicify run`.",
  flags: { gnutls: toggle("also link quic_handshake and GnuTLS, for a program that does its own TLS") },
  examples: [
    ["cc client.c $(quicify cflags) -o client", "Build a program for the QUIC socket API"],
    ["cc client.c $(quicify cflags --gnutls) -o client", "The same, if it calls quic_handshake"],
  ],
  run({ flags }) {
    const name = flags.gnutls ? "quic-gnutls" : "quic";
    const library = nativePath(`lib${name}.so`);
    if (flags.gnutls && !fs.existsSync(library)) {
      throw new UserError(
        "quicify was built without GnuTLS. Install its headers (Debian: apt install libgnutls28-dev), " +
          "then install quicify again",
      );
    }
    const folder = path.dirname(library);
    const words = [
      `-I${path.resolve(import.meta.dirname, "../../../libquic")}`,
      `-L${folder}`,
      `-Wl,-rpath,${folder}`,
      `-l${name}`,
    ];
    if (flags.gnutls) words.push("-lgnutls");
    console.log(words.map(escaped).join(" "));
  },
});
