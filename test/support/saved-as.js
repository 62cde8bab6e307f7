const utf16 = (text) => Buffer.from(text, "utf16le");

/** The same text as editors and terminals save it, as pairs of a name and the bytes. */
export function savedAs(text) {
  const windows = text.replaceAll("\n", "\r\n");
  return Object.entries({
    plain: text,
    "byte-order mark": `\uFEFF${text}`,
    CRLF: windows,
    CR: text.replaceAll("\n", "\r"),
    "UTF-16LE": utf16(`\uFEFF${windows}`),
    "UTF-16BE": utf16(`\uFEFF${text}`).swap16(),
    "UTF-16 without a mark": utf16(text),
    "stray spaces": `\n${text.replace(/^.+$/gm, " \t$&  ")}\n\n`,
    "no-break spaces": text.replace(/^.+$/gm, "\u00A0$&\u00A0"),
    "no last line end": text.trimEnd(),
  }).map(([name, content]) => [name, Buffer.from(content)]);
}
