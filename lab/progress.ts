/** Shows what is being done, on standard error. On a terminal each text replaces the last, and "" clears it. */
export function showProgress(text: string): void {
  if (process.stderr.isTTY)
    process.stderr.write(`\r\x1b[K${text.slice(0, (process.stderr.columns || 80) - 1)}`);
  else if (text) console.error(text);
}
