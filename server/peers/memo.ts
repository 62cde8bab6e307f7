/** A map whose entries expire, at a time in milliseconds since 1970. When it is full, the oldest goes. */
export class Memo<Value> {
  private readonly entries = new Map<string, { value: Value; expires: number }>();

  constructor(private readonly capacity: number) {}

  get(key: string): Value | undefined {
    const entry = this.entries.get(key);
    return entry && entry.expires > Date.now() ? entry.value : undefined;
  }

  set(key: string, value: Value, expires: number): void {
    this.entries.delete(key);
    this.entries.set(key, { value, expires });
    if (this.entries.size > this.capacity) this.entries.delete(this.entries.keys().next().value as string);
  }

  delete(key: string): void {
    this.entries.delete(key);
  }

  /** The oldest first. */
  list(): [key: string, value: Value, expires: number][] {
    const live = [...this.entries].filter(([, { expires }]) => expires > Date.now());
    return live.map(([key, { value, expires }]) => [key, value, expires]);
  }
}
